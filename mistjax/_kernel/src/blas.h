// SciPy's BLAS and LAPACK, through the pointers that Python passes at load. Matrices are by column.
#pragma once

#include "base.h"

namespace mistjax::blas {

// dgemm, dsyrk and dpotrf; then the functions that get and set their threads, which may be null.
void bind(void* const* routines);

// While one exists BLAS has one thread. Its own would make results depend on their number, and
// spin on the cores that the kernel and XLA need.
class OneThread {
 public:
  OneThread();
  ~OneThread();
  OneThread(const OneThread&) = delete;
  OneThread& operator=(const OneThread&) = delete;
};

struct View {
  double* data;
  Index stride;
};

// C += AᵀB, for A of k × m and B of k × n.
void add_product(Index m, Index n, Index k, View a, View b, View c);
// The lower triangle of C += scale AᵀA, for A of k × n.
void add_gram(Index n, Index k, double scale, View a, View c);

// The lower Cholesky factor, in place. Returns false if the matrix is not positive definite.
bool factorize(Index n, View matrix);

}  // namespace mistjax::blas
