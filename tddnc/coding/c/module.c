/* tddnc.coding._native: checks Python's buffers and hands them to gf256.c. _native.pyi describes the functions. */
#include <Python.h>

#include "gf256.h"

/* Shorter calls keep the GIL, as taking it back can cost more than they do. */
#define LONG_CALL_PRODUCTS 1e6
#define INDEX_LIMIT 65536
#define OPERANDS 3

static gf_path paths[GF_MAX_PATHS];
static int path_count;

/* The arguments of an operation: a path, a matrix of bytes to write, and two arrays to read. */
typedef struct {
    const gf_path *path;
    Py_buffer arrays[OPERANDS];
} operands;

typedef struct {
    int dimensions, item_bytes;
} layout;

static const layout BYTE_MATRIX = {2, 1}, BYTE_LIST = {1, 1}, PIVOT_LIST = {1, sizeof(uint16_t)};

static PyObject *refuse(const char *reason)
{
    PyErr_SetString(PyExc_ValueError, reason);
    return NULL;
}

static int acquire(PyObject *array, Py_buffer *view, layout wanted, int flags)
{
    if (PyObject_GetBuffer(array, view, PyBUF_C_CONTIGUOUS | flags) < 0)
        return 0;
    if (view->ndim == wanted.dimensions && view->itemsize == wanted.item_bytes &&
        (uintptr_t)view->buf % wanted.item_bytes == 0)
        return 1;
    PyBuffer_Release(view);
    PyErr_Format(PyExc_ValueError, "expected an array of %d dimensions and aligned %d-byte items", wanted.dimensions,
                 wanted.item_bytes);
    return 0;
}

static int overlap(const Py_buffer *a, const Py_buffer *b)
{
    const uintptr_t a_start = (uintptr_t)a->buf, b_start = (uintptr_t)b->buf;
    return a->len && b->len && a_start < b_start + b->len && b_start < a_start + a->len;
}

/* Holds the buffers of `args` for as long as `operation` runs. */
static PyObject *with_operands(PyObject *args, layout second, layout third, PyObject *(*operation)(const operands *))
{
    const layout layouts[OPERANDS] = {BYTE_MATRIX, second, third};
    PyObject *arrays[OPERANDS], *result = NULL;
    operands given;
    int path, held = 0;

    if (!PyArg_ParseTuple(args, "iOOO", &path, &arrays[0], &arrays[1], &arrays[2]))
        return NULL;
    if (path < 0 || path >= path_count)
        return refuse("this CPU has no such path");
    given.path = &paths[path];
    while (held < OPERANDS && acquire(arrays[held], &given.arrays[held], layouts[held], held ? 0 : PyBUF_WRITABLE))
        held++;
    if (held == OPERANDS) {
        if (overlap(&given.arrays[0], &given.arrays[1]) || overlap(&given.arrays[0], &given.arrays[2]))
            refuse("the output overlaps an input");
        else
            result = operation(&given);
    }
    while (held)
        PyBuffer_Release(&given.arrays[--held]);
    return result;
}

static PyThreadState *release_gil_for(double products)
{
    return products < LONG_CALL_PRODUCTS ? NULL : PyEval_SaveThread();
}

static void restore_gil(PyThreadState *thread)
{
    if (thread)
        PyEval_RestoreThread(thread);
}

static PyObject *run_multiply_add(const operands *given)
{
    const Py_buffer *out = &given->arrays[0], *coefficients = &given->arrays[1], *rows = &given->arrays[2];
    const Py_ssize_t outputs = out->shape[0], inputs = rows->shape[0], width = out->shape[1];

    if (coefficients->shape[0] != outputs || coefficients->shape[1] != inputs || rows->shape[1] != width)
        return refuse("the shapes must be [R, P], [R, K] and [K, P]");
    PyThreadState *thread = release_gil_for((double)out->len * (double)inputs);
    gf_multiply_add(given->path, (gf_product){out->buf, coefficients->buf, rows->buf, outputs, inputs, width});
    restore_gil(thread);
    return Py_BuildValue("");
}

static PyObject *run_exchange(const operands *given)
{
    const Py_buffer *tableau = &given->arrays[0], *taken = &given->arrays[2];
    const uint16_t *pivots = given->arrays[1].buf;
    const Py_ssize_t rank = given->arrays[1].shape[0], width = taken->len;

    if (tableau->shape[0] != rank + 1 || tableau->shape[1] != width)
        return refuse("the shapes must be [rank + 1, L], [rank] and [L]");
    for (Py_ssize_t row = 0; row < rank; row++)
        if (pivots[row] >= width)
            return refuse("a pivot lies outside the tableau");
    uint8_t *scratch = PyMem_Malloc(rank + width);
    if (!scratch)
        return PyErr_NoMemory();
    PyThreadState *thread = release_gil_for((double)tableau->len);
    const ptrdiff_t pivot = gf_exchange(given->path, tableau->buf, rank, width, pivots, taken->buf, scratch);
    restore_gil(thread);
    PyMem_Free(scratch);
    return PyLong_FromSsize_t(pivot);
}

static PyObject *multiply_add(PyObject *Py_UNUSED(module), PyObject *args)
{
    return with_operands(args, BYTE_MATRIX, BYTE_MATRIX, run_multiply_add);
}

static PyObject *exchange(PyObject *Py_UNUSED(module), PyObject *args)
{
    return with_operands(args, PIVOT_LIST, BYTE_LIST, run_exchange);
}

static PyObject *fill_seeded(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *array;
    Py_ssize_t first_index;
    Py_buffer out;

    if (!PyArg_ParseTuple(args, "On", &array, &first_index) || !acquire(array, &out, BYTE_MATRIX, PyBUF_WRITABLE))
        return NULL;
    const Py_ssize_t count = out.shape[0], packets = out.shape[1];
    const int valid = packets < INDEX_LIMIT && first_index >= 0 && first_index <= INDEX_LIMIT - count;
    if (valid) {
        PyThreadState *thread = release_gil_for((double)out.len);
        for (Py_ssize_t row = 0; row < count; row++)
            gf_fill_seeded((uint8_t *)out.buf + row * packets, packets, first_index + row);
        restore_gil(thread);
    }
    PyBuffer_Release(&out);
    return valid ? Py_BuildValue("") : refuse("the indices and the block's length must fit 16 bits");
}

static PyObject *list_paths(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    PyObject *names = PyTuple_New(path_count);
    for (int path = 0; names && path < path_count; path++) {
        PyObject *name = PyUnicode_FromString(paths[path].name);
        if (!name || PyTuple_SetItem(names, path, name) < 0)
            Py_CLEAR(names);
    }
    return names;
}

static PyMethodDef methods[] = {
    {"paths", list_paths, METH_NOARGS, NULL},
    {"multiply_add", multiply_add, METH_VARARGS, NULL},
    {"exchange", exchange, METH_VARARGS, NULL},
    {"fill_seeded", fill_seeded, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "tddnc.coding._native", .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void)
{
    if (!path_count)
        path_count = gf_init(paths);
    return PyModuleDef_Init(&definition);
}
