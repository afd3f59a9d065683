#include "gf256.h"

#include <string.h>

#define POLYNOMIAL 0x11D
#define SLAB_INPUTS 32
#define SLAB_BYTES 512
#define TILE_OUTPUTS 4
#define MAX_TILE_BYTES 256
#define MIN(a, b) ((a) < (b) ? (a) : (b))

#if defined(__GNUC__) || defined(__clang__)
#define ALWAYS_INLINE inline __attribute__((always_inline))
#define ENABLE(features) __attribute__((target(features)))
#else
#define ALWAYS_INLINE __forceinline
#define ENABLE(features)
#endif

static uint8_t products[256][256];
static uint8_t reciprocals[256];

static void add_slab_portable(const gf_product *product, gf_slab slab)
{
    const size_t width = product->width;
    for (size_t output = 0; output < product->outputs; output++) {
        uint8_t *const target = product->out + output * width;
        for (size_t input = slab.first_input; input < slab.end_input; input++) {
            const uint8_t *const multiples = products[product->coefficients[output * product->inputs + input]];
            const uint8_t *const source = product->rows + input * width;
            for (size_t byte = slab.first_byte; byte < slab.end_byte; byte++)
                target[byte] ^= multiples[source[byte]];
        }
    }
}

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#include "x86.h"
#elif defined(__aarch64__) || defined(_M_ARM64)
#include "arm64.h"
#else
static int init_simd(gf_path *paths)
{
    (void)paths;
    return 0;
}
#endif

/* A compiler or an emulator can get a rare instruction wrong. These products take every coefficient, every height of
 * tile, a second slab and a masked tail; the answer is the FNV-1a digest of what galois gives.
 */
static int gives_known_answer(const gf_path *path)
{
    enum { OUTPUTS = 7, INPUTS = 37, WIDTH = 259 };
    uint8_t counting[INPUTS * WIDTH], out[OUTPUTS * WIDTH] = {0};
    uint32_t digest = 2166136261u;

    for (size_t byte = 0; byte < sizeof counting; byte++)
        counting[byte] = (uint8_t)byte;
    for (size_t outputs = 5; outputs <= OUTPUTS; outputs++) {
        gf_multiply_add(path, (gf_product){out, counting, counting, outputs, INPUTS, WIDTH});
        for (size_t byte = 0; byte < sizeof out; byte++)
            digest = (digest ^ out[byte]) * 16777619u;
    }
    return digest == 0x219B00B4;
}

int gf_init(gf_path paths[GF_MAX_PATHS])
{
    for (unsigned a = 0; a < 256; a++) {
        for (unsigned b = 1; b < 256; b++) {
            const unsigned doubled = (unsigned)products[a][b >> 1] << 1;
            products[a][b] = (uint8_t)(doubled ^ (doubled & 0x100 ? POLYNOMIAL : 0) ^ (b & 1 ? a : 0));
            if (products[a][b] == 1)
                reciprocals[a] = (uint8_t)b;
        }
    }
    const int candidates = init_simd(paths);
    paths[candidates] = (gf_path){"portable", 0, add_slab_portable};
    if (!gives_known_answer(&paths[candidates]))
        return 0;

    int count = 0;
    for (int i = 0; i < candidates; i++)
        if (gives_known_answer(&paths[i]))
            paths[count++] = paths[i];
    paths[count] = paths[candidates];
    return count + 1;
}

void gf_multiply_add(const gf_path *path, gf_product product)
{
    while (product.width < path->min_width)
        path++;
    for (size_t input = 0; input < product.inputs; input += SLAB_INPUTS) {
        const size_t end_input = MIN(input + SLAB_INPUTS, product.inputs);
        for (size_t byte = 0; byte < product.width; byte += SLAB_BYTES)
            path->add_slab(&product, (gf_slab){input, end_input, byte, MIN(byte + SLAB_BYTES, product.width)});
    }
}

ptrdiff_t gf_exchange(const gf_path *path, uint8_t *tableau, size_t rank, size_t width, const uint16_t *pivots,
                      const uint8_t *taken, uint8_t *scratch)
{
    uint8_t *const equation = tableau + rank * width, *const factors = scratch, *const unscaled = scratch + rank;

    memcpy(unscaled, equation, width);
    for (size_t row = 0; row < rank; row++) {
        factors[row] = equation[pivots[row]];
        unscaled[pivots[row]] = 0;
    }
    gf_multiply_add(path, (gf_product){unscaled, factors, tableau, 1, rank, width});

    ptrdiff_t pivot = (ptrdiff_t)width - 1;
    while (pivot >= 0 && (taken[pivot] || !unscaled[pivot]))
        pivot--;
    if (pivot < 0)
        return GF_DEPENDENT;

    const uint8_t scale = reciprocals[unscaled[pivot]];
    unscaled[pivot] = 1;
    memset(equation, 0, width);
    gf_multiply_add(path, (gf_product){equation, &scale, unscaled, 1, 1, width});

    for (size_t row = 0; row < rank; row++) {
        factors[row] = tableau[row * width + pivot];
        tableau[row * width + pivot] = 0;
    }
    gf_multiply_add(path, (gf_product){tableau, factors, equation, rank, 1, width});
    return pivot;
}

static ALWAYS_INLINE void fill_lanes(uint8_t *coefficients, size_t lanes, uint64_t counter)
{
    uint64_t word = counter * UINT64_C(0x9E3779B97F4A7C15);
    word = (word ^ word >> 30) * UINT64_C(0xBF58476D1CE4E5B9);
    word = (word ^ word >> 27) * UINT64_C(0x94D049BB133111EB);
    word ^= word >> 31;
    for (size_t lane = 0; lane < lanes; lane++, word >>= 16)
        coefficients[lane] = (uint8_t)(1 + ((word & 0xFFFF) * 255 >> 16));
}

void gf_fill_seeded(uint8_t *coefficients, size_t packets, uint64_t index)
{
    uint64_t counter = index << 32 | (uint64_t)packets << 16;
    for (; packets >= 4; packets -= 4, coefficients += 4)
        fill_lanes(coefficients, 4, counter++);
    fill_lanes(coefficients, packets, counter);
}
