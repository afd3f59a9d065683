/* Part of gf256.c: the tables that the SIMD paths of every architecture need. */

/* Multiplication is linear, so c * b is the sum of c times each nibble of b: two byte shuffles. */
static uint8_t nibble_products[256][2][16];

/* A tile of zeros, then one of ones. */
static uint8_t tail_mask[2 * MAX_TILE_BYTES];

static void init_simd_tables(void)
{
    memset(tail_mask + MAX_TILE_BYTES, 0xFF, MAX_TILE_BYTES);
    for (int coefficient = 0; coefficient < 256; coefficient++) {
        for (int nibble = 0; nibble < 16; nibble++) {
            nibble_products[coefficient][0][nibble] = products[coefficient][nibble];
            nibble_products[coefficient][1][nibble] = products[coefficient][nibble << 4];
        }
    }
}
