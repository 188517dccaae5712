// The per-pixel algebra. Images are complex (coil, frame, y, x), and their edges wrap round.
//
// The bands at a pixel come from its square: itself, and the pixels to its right, below, and both. Bands and corners
// are both numbered 2 * vertical + horizontal.
#include "common.cuh"

#define SCALES float scale_0, float scale_1, float scale_2, float scale_3

// The sign with which a corner enters a band.
__device__ inline float sign_of(int band, int corner) {
    int differences = band & corner;
    return differences == 1 || differences == 2 ? -1.f : 1.f;
}

// The 3 x 3 pixels about one, which are the four squares that it lies in.
struct Around {
    int rows[3], columns[3];

    __device__ Around(int pixel, int ny, int nx) {
        for (int at = 0; at < 3; at++) {
            rows[at] = (pixel / nx + ny + at - 1) % ny * nx;
            columns[at] = (pixel % nx + nx + at - 1) % nx;
        }
    }

    // A corner of the square in which the middle pixel is the corner `mine`.
    __device__ int pixel(int mine, int corner) const {
        return rows[1 - mine / 2 + corner / 2] + columns[1 - mine % 2 + corner % 2];
    }
};

struct Bands {
    float2 of[4];

    __device__ Bands(const float2* image, const Around& around, int mine, const float* scales) {
#pragma unroll
        for (int band = 0; band < 4; band++) {
            float2 sum = {0, 0};
#pragma unroll
            for (int corner = 0; corner < 4; corner++) {
                float2 value = image[around.pixel(mine, corner)];
                sum.x += sign_of(band, corner) * value.x;
                sum.y += sign_of(band, corner) * value.y;
            }
            of[band] = {scales[band] * sum.x, scales[band] * sum.y};
        }
    }
};

// A thread for each pixel.
KERNEL band_products(const float2* __restrict__ images, int channels, int ny, int nx, SCALES,
                     float* __restrict__ packed) {
    int pixel = thread_number(), pixels = ny * nx;
    if (pixel >= pixels) return;
    const float scales[] = {scale_0, scale_1, scale_2, scale_3};
    Around around(pixel, ny, nx);
    float sums[10] = {};
    for (int channel = 0; channel < channels; channel++) {
        Bands bands(own(images, channels * pixels) + channel * pixels, around, 0, scales);
#pragma unroll
        for (int i = 0; i < 4; i++)
#pragma unroll
            for (int j = 0; j <= i; j++)
                sums[pair_of(i, j)] += bands.of[i].x * bands.of[j].x + bands.of[i].y * bands.of[j].y;
    }
    float* matrix = own(packed, 10 * pixels) + matrix_at(pixel, 10);
    for (int pair = 0; pair < 10; pair++) matrix[pair * LANES] = sums[pair];
}

// A thread for each packed value. The `members` stand side by side, and the `groups` are stacked; their steps are
// counted in images.
KERNEL channel_products(const float2* __restrict__ images, int members, int member_step, int groups, int group_step,
                        int ny, int nx, SCALES, float* __restrict__ packed) {
    int at = thread_number(), pixels = ny * nx, pairs = pair_count(2 * members);
    if (at >= pairs * pixels) return;
    const float scales[] = {scale_0, scale_1, scale_2, scale_3};
    int pair = at / LANES % pairs, i = row_of(pair), j = pair - pair_count(i);
    Around around(at / LANES / pairs * LANES + at % LANES, ny, nx);
    float sum = 0;
    for (int group = 0; group < groups; group++) {
        const float2* first = own(images, members * groups * pixels) + group * group_step * pixels;
        Bands left(first + i / 2 * member_step * pixels, around, 0, scales);
        Bands right(first + j / 2 * member_step * pixels, around, 0, scales);
#pragma unroll
        for (int band = 0; band < 4; band++)
            sum += (i % 2 ? left.of[band].y : left.of[band].x) * (j % 2 ? right.of[band].y : right.of[band].x);
    }
    own(packed, pairs * pixels)[at] = sum;
}

// A thread for each pixel, which inverts its matrix where it lies in the result.
KERNEL local_inverse(const float* __restrict__ packed, int side, int ny, int nx, float far, float near, float middle,
                     const float* epsilons, float weight, float* __restrict__ result) {
    int pixel = thread_number(), pairs = pair_count(side);
    if (pixel >= ny * nx) return;
    const float* field = own(packed, pairs * ny * nx);
    float* matrix = own(result, pairs * ny * nx) + matrix_at(pixel, pairs);
    auto entry = [=](int row, int column) -> float& { return matrix[pair_of(row, column) * LANES]; };

    const float window[] = {far, near, middle, near, far};
    int neighbours[25];
#pragma unroll
    for (int tap = 0; tap < 25; tap++) {
        int y = (pixel / nx + 2 * ny + tap / 5 - 2) % ny, x = (pixel % nx + 2 * nx + tap % 5 - 2) % nx;
        neighbours[tap] = matrix_at(y * nx + x, pairs);
    }
    for (int i = 0; i < side; i++)
        for (int j = 0; j <= i; j++) {
            float mean = 0;
#pragma unroll
            for (int tap = 0; tap < 25; tap++)
                mean += window[tap / 5] * window[tap % 5] * field[neighbours[tap] + pair_of(i, j) * LANES];
            entry(i, j) = mean / *own(epsilons, 1) + (i == j);
        }

    // Gauss-Jordan sweeps, which turn a positive definite matrix into minus its inverse.
    for (int k = 0; k < side; k++) {
        float reciprocal = 1 / entry(k, k);
        for (int i = 0; i < side; i++) {
            if (i == k) continue;
            float factor = entry(i, k) * reciprocal;
            for (int j = 0; j <= i; j++)
                if (j != k) entry(i, j) -= factor * entry(j, k);
        }
        for (int i = 0; i < side; i++) entry(i, k) *= reciprocal;
        entry(k, k) = -reciprocal;
    }
    for (int pair = 0; pair < pairs; pair++) matrix[pair * LANES] *= -weight;
}

// What the bands' matrices of its four squares give a pixel.
__device__ inline void mix_bands(const float* field, const float2* image, const Around& around, const float* scales,
                                 float2& sum) {
#pragma unroll
    for (int mine = 0; mine < 4; mine++) {
        const float* matrix = field + matrix_at(around.pixel(mine, 0), 10);
        Bands bands(image, around, mine, scales);
#pragma unroll
        for (int i = 0; i < 4; i++)
#pragma unroll
            for (int j = 0; j < 4; j++) {
                float share = sign_of(i, mine) * scales[i] * matrix[pair_of(i, j) * LANES];
                sum.x += share * bands.of[j].x;
                sum.y += share * bands.of[j].y;
            }
    }
}

// The same for the matrices of the coils or the frames. These treat all bands alike, so the way to the bands and back
// comes down to four `blends` of a square's corners.
__device__ inline void mix_channels(const float* field, const float2* first, int members, int step, int member,
                                    const Around& around, const float* blends, float2& sum) {
    for (int other = 0; other < members; other++) {
        const float2* image = first + other * step;
#pragma unroll
        for (int mine = 0; mine < 4; mine++) {
            float2 blend = {0, 0};
#pragma unroll
            for (int corner = 0; corner < 4; corner++) {
                float2 value = image[around.pixel(mine, corner)];
                blend.x += blends[mine ^ corner] * value.x;
                blend.y += blends[mine ^ corner] * value.y;
            }
            const float* matrix = field + matrix_at(around.pixel(mine, 0), pair_count(2 * members));
            auto entry = [=](int i, int j) { return matrix[pair_of(2 * member + i, 2 * other + j) * LANES]; };
            sum.x += entry(0, 0) * blend.x + entry(0, 1) * blend.y;
            sum.y += entry(1, 0) * blend.x + entry(1, 1) * blend.y;
        }
    }
}

// A thread for each value of the result, in the order (pixel / LANES, channel, pixel % LANES): the threads that need
// the same matrices run together, so these come from memory once. A penalty that is absent is null.
KERNEL apply_penalty(const float2* __restrict__ images, int coils, int frames, int ny, int nx, SCALES,
                     const float* __restrict__ by_coil, const float* __restrict__ by_frame,
                     const float* __restrict__ by_band, float gain, float2* __restrict__ result) {
    int at = thread_number(), pixels = ny * nx, channels = coils * frames;
    if (at >= channels * pixels) return;
    int pixel = at / LANES / channels * LANES + at % LANES, channel = at / LANES % channels;
    int coil = channel / frames, frame = channel % frames;
    const float scales[] = {scale_0, scale_1, scale_2, scale_3};
    float blends[4] = {};
    for (int corner = 0; corner < 4; corner++)
        for (int band = 0; band < 4; band++) blends[corner] += sign_of(band, corner) * scales[band] * scales[band];

    const float2* all = own(images, channels * pixels);
    Around around(pixel, ny, nx);
    float2 sum = {0, 0};
    if (by_band) mix_bands(own(by_band, 10 * pixels), all + channel * pixels, around, scales, sum);
    if (by_coil) {
        const float* field = own(by_coil, pair_count(2 * coils) * pixels);
        mix_channels(field, all + frame * pixels, coils, frames * pixels, coil, around, blends, sum);
    }
    if (by_frame) {
        const float* field = own(by_frame, pair_count(2 * frames) * pixels);
        mix_channels(field, all + coil * frames * pixels, frames, pixels, frame, around, blends, sum);
    }
    own(result, channels * pixels)[channel * pixels + pixel] = {gain * sum.x, gain * sum.y};
}
