/* The loops that every SIMD path shares. gf256.c includes this file once for each, having defined:
 *
 *   NAMED(name)                a name of this path's own
 *   TARGET                     the attribute that enables its instructions
 *   TILE_VECTORS               the width of a tile, as far as the registers allow
 *   ADD_PRODUCT(sum, c, v)     the vector `sum`, plus the vector v times the coefficient c
 *   VECTOR, LOAD, STORE, XOR, AND, ZERO     for the size of register
 *
 * A tile is a few vectors of up to four outputs. Its sums stay in registers while the inputs pass.
 */
#define TILE_BYTES (TILE_VECTORS * sizeof(VECTOR))

TARGET static ALWAYS_INLINE void NAMED(add_tiles)(const gf_product *product, gf_slab slab, size_t first_output,
                                                  int outputs)
{
    const size_t width = product->width, inputs = product->inputs;
    const uint8_t *const rows = product->rows, *const coefficients = product->coefficients + first_output * inputs;
    uint8_t *const out = product->out + first_output * width;

    for (size_t next = slab.first_byte; next < slab.end_byte; next += TILE_BYTES) {
        /* The last tile steps back to end with the row, and masks out the bytes that it thus sees twice. */
        const size_t start = MIN(next, width - TILE_BYTES);
        const uint8_t *const mask = tail_mask + MAX_TILE_BYTES - (next - start);
        VECTOR sums[TILE_OUTPUTS][TILE_VECTORS];

        for (int i = 0; i < outputs; i++)
            for (int j = 0; j < TILE_VECTORS; j++)
                sums[i][j] = ZERO;
        /* No slab is empty. Given a loop that might not run, GCC keeps two copies of each sum, and spills. */
        size_t input = slab.first_input;
        do {
            VECTOR sources[TILE_VECTORS];
            for (int j = 0; j < TILE_VECTORS; j++)
                sources[j] = LOAD(rows + input * width + start + j * sizeof(VECTOR));
            for (int i = 0; i < outputs; i++) {
                const size_t coefficient = coefficients[i * inputs + input];
                for (int j = 0; j < TILE_VECTORS; j++)
                    sums[i][j] = ADD_PRODUCT(sums[i][j], coefficient, sources[j]);
            }
        } while (++input < slab.end_input);
        for (int i = 0; i < outputs; i++) {
            for (int j = 0; j < TILE_VECTORS; j++) {
                uint8_t *const target = out + i * width + start + j * sizeof(VECTOR);
                STORE(target, XOR(LOAD(target), AND(sums[i][j], LOAD(mask + j * sizeof(VECTOR)))));
            }
        }
    }
}

TARGET static void NAMED(add_slab)(const gf_product *product, gf_slab slab)
{
    /* Each count is a constant, so that the compiler unrolls the loops over it. */
    size_t output = 0;
    for (; output + TILE_OUTPUTS <= product->outputs; output += TILE_OUTPUTS)
        NAMED(add_tiles)(product, slab, output, TILE_OUTPUTS);
    switch (product->outputs - output) {
    case 3: NAMED(add_tiles)(product, slab, output, 3); break;
    case 2: NAMED(add_tiles)(product, slab, output, 2); break;
    case 1: NAMED(add_tiles)(product, slab, output, 1); break;
    }
}

enum { NAMED(tile_bytes) = TILE_BYTES };

#undef NAMED
#undef TARGET
#undef TILE_BYTES
#undef TILE_VECTORS
#undef ADD_PRODUCT
