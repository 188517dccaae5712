// The few numbers that a reweighting takes from its fields.
#include "common.cuh"

// The threads stride over the pixels.
KERNEL band_energy(const float* __restrict__ bands, int pixels, float* parts) {
    float sum = 0;
    for (int pixel = thread_number(); pixel < pixels; pixel += thread_count())
        for (int band = 0; band < 4; band++)
            sum += own(bands, 10 * pixels)[matrix_at(pixel, 10) + pair_of(band, band) * LANES];
    store_part(sum / pixels, parts);
}

KERNEL signal_level(const float* parts, int count, const float* noise_power, float epsilon_scale, float no_energy,
                    float lowest, float highest, float usual, float* level, float* noisiness) {
    float energy = sum_of_parts(parts, count) + no_energy;
    if (thread_number()) return;
    *own(level, 1) = energy * epsilon_scale;
    *own(noisiness, 1) = fminf(fmaxf(*own(noise_power, 1) / energy, lowest), highest) / usual;
}

KERNEL epsilon_for(const float* level, const float* noisiness, float share, float power, float* epsilons) {
    if (thread_number() == 0) *own(epsilons, 1) = share * *own(level, 1) * powf(*own(noisiness, 1), power);
}

// A warp for each pair, over every `stride`th row.
KERNEL field_means(const float* __restrict__ packed, int pairs, int ny, int nx, int stride, float* means) {
    int pair = thread_number() / WARP, rows = (ny + stride - 1) / stride;
    if (pair >= pairs) return;
    const float* field = own(packed, pairs * ny * nx) + pair * LANES;
    float sum = 0;
    for (int row = 0; row < rows; row++)
        for (int x = threadIdx.x % WARP; x < nx; x += WARP) sum += field[matrix_at(row * stride * nx + x, pairs)];
    sum = warp_sum(sum);
    if (threadIdx.x % WARP == 0) own(means, pairs)[pair] = sum / (rows * nx);
}

__device__ inline float of_both_parts(const float* means, int members, int member) {
    if (!means) return 0;
    const float* matrix = own(means, pair_count(2 * members));
    return (matrix[pair_of(2 * member, 2 * member)] + matrix[pair_of(2 * member + 1, 2 * member + 1)]) / 2;
}

// A thread for each (coil, frame, frequency). `responses` is (band, band, frequency). An absent mean is null.
KERNEL diagonal(const float* by_coil, const float* by_frame, const float* by_band, int coils, int frames, int pixels,
                const float* __restrict__ responses, float* __restrict__ result) {
    int at = thread_number(), pixel = at % pixels;
    if (at >= coils * frames * pixels) return;
    float channels = of_both_parts(by_coil, coils, at / pixels / frames);
    channels += of_both_parts(by_frame, frames, at / pixels % frames);
    float sum = 0;
    for (int i = 0; i < 4; i++)
        for (int j = 0; j < 4; j++) {
            float entry = (by_band ? own(by_band, 10)[pair_of(i, j)] : 0) + (i == j ? channels : 0);
            sum += entry * responses[(4 * i + j) * pixels + pixel];
        }
    own(result, coils * frames * pixels)[at] = sum;
}
