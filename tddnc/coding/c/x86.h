/* Part of gf256.c: the GFNI and AVX2 paths, and the test of which of them this CPU runs. */
#include <immintrin.h>
#ifdef _MSC_VER
#include <intrin.h>
#else
#include <cpuid.h>
#endif

typedef __m256i vector;
#define LOAD(address) _mm256_loadu_si256((const vector *)(address))
#define STORE(address, v) _mm256_storeu_si256((vector *)(address), v)
#define XOR _mm256_xor_si256
#define AND _mm256_and_si256
#define ZERO _mm256_setzero_si256()

#include "simd_tables.h"

#define LOOK_UP(table, nibbles)                                                                 \
    _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)(table))), \
                        AND(nibbles, _mm256_set1_epi8(15)))

#define NAMED(name) name##_avx2
#define TARGET ENABLE("avx2")
#define MULTIPLY(c, v) XOR(LOOK_UP(nibble_products[c][0], v), LOOK_UP(nibble_products[c][1], _mm256_srli_epi16(v, 4)))
#include "simd_slab.h"

/* GFNI's own multiplication is fixed to 0x11B, so each coefficient becomes an 8 x 8 matrix of bits instead. */
static uint64_t bit_matrices[256];

#define NAMED(name) name##_gfni
#define TARGET ENABLE("avx2,gfni")
#define MULTIPLY(c, v) _mm256_gf2p8affine_epi64_epi8(v, _mm256_set1_epi64x((long long)bit_matrices[c]), 0)
#include "simd_slab.h"

static void init_bit_matrices(void)
{
    /* Byte 7 - i of a matrix selects the input bits whose sum is output bit i. */
    for (int coefficient = 0; coefficient < 256; coefficient++)
        for (int in = 0; in < 8; in++)
            for (int out = 0; out < 8; out++)
                bit_matrices[coefficient] |= (uint64_t)(products[coefficient][1 << in] >> out & 1)
                                             << (8 * (7 - out) + in);
}

enum { EAX, EBX, ECX, EDX };

static unsigned cpuid(int leaf, int name)
{
    unsigned registers[4];
#ifdef _MSC_VER
    __cpuidex((int *)registers, leaf, 0);
#else
    __cpuid_count(leaf, 0, registers[EAX], registers[EBX], registers[ECX], registers[EDX]);
#endif
    return registers[name];
}

ENABLE("xsave") static int system_saves_avx_registers(void)
{
    const unsigned osxsave_and_avx = 3u << 27, xmm_and_ymm = 6;
    return (cpuid(1, ECX) & osxsave_and_avx) == osxsave_and_avx && (_xgetbv(0) & xmm_and_ymm) == xmm_and_ymm;
}

static int init_simd(gf_path *paths)
{
    const unsigned avx2 = 1u << 5, gfni = 1u << 8;
    int count = 0;

    if (cpuid(0, EAX) < 7 || !system_saves_avx_registers() || !(cpuid(7, EBX) & avx2))
        return 0;
    init_simd_tables();
    if (cpuid(7, ECX) & gfni) {
        init_bit_matrices();
        paths[count++] = (gf_path){"gfni", TILE_BYTES, add_slab_gfni};
    }
    paths[count++] = (gf_path){"avx2", TILE_BYTES, add_slab_avx2};
    return count;
}
