/* The loops that every SIMD path shares. gf256.c includes this file once for each, having defined:
 *
 *   NAMED(name)          a function name of this path's own
 *   TARGET               the attribute that enables its instructions
 *   MULTIPLY(c, v)       the vector v times the coefficient c
 *   vector, LOAD, STORE, XOR, AND, ZERO     for the architecture
 *
 * A tile is two vectors of up to four outputs. Its eight sums stay in registers while the inputs pass.
 */

TARGET static ALWAYS_INLINE void NAMED(add_tiles)(const gf_product *product, gf_slab slab, size_t first_output,
                                                  int outputs)
{
    const size_t width = product->width, inputs = product->inputs;
    const uint8_t *const rows = product->rows, *const coefficients = product->coefficients + first_output * inputs;
    uint8_t *const out = product->out + first_output * width;

    for (size_t next = slab.first_byte; next < slab.end_byte; next += TILE_BYTES) {
        /* The last tile steps back to end with the row, and masks out the bytes that it thus sees twice. */
        const size_t start = MIN(next, width - TILE_BYTES);
        const uint8_t *const mask = tail_mask + TILE_BYTES - (next - start);
        vector left[TILE_OUTPUTS], right[TILE_OUTPUTS];

        for (int i = 0; i < outputs; i++)
            left[i] = right[i] = ZERO;
        for (size_t input = slab.first_input; input < slab.end_input; input++) {
            const uint8_t *const source = rows + input * width + start;
            const vector source_left = LOAD(source), source_right = LOAD(source + sizeof(vector));
            for (int i = 0; i < outputs; i++) {
                const size_t coefficient = coefficients[i * inputs + input];
                left[i] = XOR(left[i], MULTIPLY(coefficient, source_left));
                right[i] = XOR(right[i], MULTIPLY(coefficient, source_right));
            }
        }
        for (int i = 0; i < outputs; i++) {
            uint8_t *const target = out + i * width + start;
            STORE(target, XOR(LOAD(target), AND(left[i], LOAD(mask))));
            STORE(target + sizeof(vector),
                  XOR(LOAD(target + sizeof(vector)), AND(right[i], LOAD(mask + sizeof(vector)))));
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

#undef NAMED
#undef TARGET
#undef MULTIPLY
