/* Runs the kernel without Python, for CPUs that are emulated. Usage: driver PATH < products > results
 *
 * A product is three 32-bit sizes (outputs, inputs, width), then the bytes of out, coefficients and rows.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "gf256.h"

static uint8_t *read_matrix(size_t rows, size_t columns)
{
    const size_t size = rows * columns;
    uint8_t *matrix = malloc(size ? size : 1);
    if (!matrix || fread(matrix, 1, size, stdin) != size)
        exit(1);
    return matrix;
}

static void multiply_all(const gf_path *path)
{
    uint32_t sizes[3];
    while (fread(sizes, sizeof sizes, 1, stdin)) {
        const size_t outputs = sizes[0], inputs = sizes[1], width = sizes[2];
        uint8_t *out = read_matrix(outputs, width);
        uint8_t *coefficients = read_matrix(outputs, inputs);
        uint8_t *rows = read_matrix(inputs, width);
        gf_multiply_add(path, (gf_product){out, coefficients, rows, outputs, inputs, width});
        fwrite(out, 1, outputs * width, stdout);
        free(out);
        free(coefficients);
        free(rows);
    }
}

int main(int argc, char **argv)
{
    gf_path paths[GF_MAX_PATHS];
    const int count = gf_init(paths);
    for (int i = 0; argc == 2 && i < count; i++) {
        if (!strcmp(paths[i].name, argv[1])) {
            multiply_all(&paths[i]);
            return 0;
        }
    }
    fputs("this CPU has no such path\n", stderr);
    return 2;
}
