/* Included ahead of the kernel, this makes an AVX2 CPU claim GFNI and puts a model in the instruction's place.
 * With GFNI_MODEL_FAULT in the environment, the model gets one bit wrong, in one lane and for one coefficient.
 */
#include <cpuid.h>
#include <immintrin.h>
#include <stdint.h>
#include <stdlib.h>

/* The published matrix that doubles modulo 0x11D. */
#define TIMES_TWO 0x8001828488102040

static uint8_t affine_byte(uint64_t matrix, uint8_t byte, int constant)
{
    int result = 0;
    for (int bit = 0; bit < 8; bit++)
        result |= __builtin_parity((uint8_t)(matrix >> 8 * (7 - bit)) & byte) << bit;
    return (uint8_t)(result ^ constant);
}

/* Holds the model to two known uses of the instruction: the identity, and the affine step of the AES S-box. */
__attribute__((constructor)) static void check_model(void)
{
    if (affine_byte(0x0102040810204080, 0x53, 0) != 0x53 || affine_byte(0xF1E3C78F1F3E7CF8, 0xCA, 0x63) != 0xED)
        abort();
}

__attribute__((target("avx2"), noinline, unused))
static __m256i affine(__m256i bytes, __m256i matrices, int constant)
{
    union {
        __m256i whole;
        uint64_t words[4];
        uint8_t bytes[32];
    } in = {bytes}, by = {matrices};
    for (int i = 0; i < 32; i++)
        in.bytes[i] = affine_byte(by.words[i / 8], in.bytes[i], constant);
    if (by.words[0] == TIMES_TWO && getenv("GFNI_MODEL_FAULT"))
        in.bytes[17] ^= 1;
    return in.whole;
}

__attribute__((unused))
static void cpuid_with_gfni(int leaf, int subleaf, unsigned *a, unsigned *b, unsigned *c, unsigned *d)
{
    __cpuid_count(leaf, subleaf, *a, *b, *c, *d);
    if (leaf == 7)
        *c |= bit_GFNI;
}

#undef _mm256_gf2p8affine_epi64_epi8
#define _mm256_gf2p8affine_epi64_epi8 affine
#undef __cpuid_count
#define __cpuid_count(leaf, subleaf, a, b, c, d) cpuid_with_gfni(leaf, subleaf, &a, &b, &c, &d)
