// Products of matrices that are stored by column.
//
// They call no BLAS. Its number of threads is one setting for the whole process, which a fit that
// runs beside its caller can neither rely on nor change.
#pragma once

#include "support/base.h"

namespace mistjax {

struct View {
  double* data;
  Index stride;
};

// C += AᵀB, for A of k × m and B of k × n.
void add_product(Index m, Index n, Index k, View a, View b, View c);
// The lower triangle of C += scale AᵀA, for A of k × n. Entries just above it change too.
void add_gram(Index n, Index k, double scale, View a, View c);

}  // namespace mistjax
