// From products to filters and back to a field. A point is one of the coarse grid, and `side` counts real channels.
// Each kernel has a thread for each value of its result.
#include "common.cuh"

// From packed (coarse y, x) to (point, side, side). `to_x` is (x, coarse x).
KERNEL covariances(const float* __restrict__ rows, int side, int height, int width, int nx,
                   const float* __restrict__ to_x, float share, const float* epsilons, float conjugates,
                   float* __restrict__ result) {
    int at = thread_number(), size = height * width * side * side, pairs = pair_count(side);
    if (at >= size) return;
    int j = at % side, i = at / side % side, point = at / side / side;
    const float* row = own(rows, height * nx * pairs) + point / width * nx * pairs;
    float plain = 0, turned = 0;  // the second is the covariance of i times the images
    for (int x = 0; x < nx; x++) {
        const float* matrix = row + matrix_at(x, pairs);
        float wave = to_x[x * width + point % width];
        plain += wave * matrix[pair_of(i, j) * LANES];
        turned += wave * matrix[pair_of(i ^ 1, j ^ 1) * LANES];
    }
    float without_phase = (plain + ((i ^ j) & 1 ? -turned : turned)) / 2;
    own(result, size)[at] = (conjugates * plain + (1 - conjugates) * without_phase) * share / *own(epsilons, 1);
}

// I + G, as (side * tap, side * tap). `waves` is (point, tap).
KERNEL shifted_gram(const float* __restrict__ covariance, int side, int points, int taps,
                    const float* __restrict__ waves, float* __restrict__ result) {
    int at = thread_number(), length = side * taps;
    if (at >= length * length) return;
    int row = at / length, column = at % length;
    const float* entry = own(covariance, points * side * side) + row / taps * side + column / taps;
    float sum = 0;
    for (int point = 0; point < points; point++)
        sum += waves[point * taps + row % taps] * entry[point * side * side] * waves[point * taps + column % taps];
    own(result, length * length)[at] = sum + (row == column);
}

// From (side * tap, side * tap) to (point, side, side). `waves` is (tap, point), and neighbouring threads take
// neighbouring points, which all need the same weights.
KERNEL at_points(const float* __restrict__ weights, int side, int points, int taps, const float* __restrict__ waves,
                 float weight, float* __restrict__ result) {
    int at = thread_number(), length = side * taps;
    if (at >= points * side * side) return;
    int point = at % points, j = at / points % side, i = at / points / side;
    const float* block = own(weights, length * length) + i * taps * length + j * taps;
    float sum = 0;
    for (int row = 0; row < taps; row++) {
        float of_row = 0;
        for (int tap = 0; tap < taps; tap++) of_row += block[row * length + tap] * waves[tap * points + point];
        sum += waves[row * points + point] * of_row;
    }
    own(result, points * side * side)[(point * side + i) * side + j] = weight * sum / taps;
}

// From (point, side, side) to packed (coarse y, x). `to_x` is (coarse x, x).
KERNEL spread_along_x(const float* __restrict__ filters, int side, int height, int width, int nx,
                      const float* __restrict__ to_x, float* __restrict__ rows) {
    int at = thread_number(), pairs = pair_count(side), size = height * nx * pairs;
    if (at >= size) return;
    int pair = at / LANES % pairs, i = row_of(pair), j = pair - pair_count(i);
    int pixel = at / LANES / pairs * LANES + at % LANES;
    const float* entry = own(filters, height * width * side * side) + (pixel / nx * width * side + i) * side + j;
    float sum = 0;
    for (int coarse = 0; coarse < width; coarse++) sum += to_x[coarse * nx + pixel % nx] * entry[coarse * side * side];
    own(rows, size)[at] = sum;
}
