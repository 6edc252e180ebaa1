// The caller's dense X, of any dtype and layout, where it lies.
#pragma once

#include "interface/arguments.h"
#include "linalg/simd.h"

namespace mistjax {

constexpr Index kRun = 512;  // entries converted at a time, so that several lines stay in L1

// A column, less `shift`.
struct Line {
  const char* data = nullptr;
  Dtype dtype = Dtype::kFloat64;
  Index stride = sizeof(double);  // in bytes
  double shift = 0;

  bool is_ready() const {
    return dtype == Dtype::kFloat64 && stride == sizeof(double) && shift == 0;
  }
  // Part of it: where it lies if that will do, or else in `scratch`.
  const double* read(Index first, Index count, double* scratch) const {
    if (is_ready()) return reinterpret_cast<const double*>(data) + first;
    simd().load(dtype, data + first * stride, stride, count, shift, scratch);
    return scratch;
  }
};

// Some rows of some columns, each from the first up to the end.
struct Slab {
  Index top;
  Index bottom;
  Index left;
  Index right;
};

struct Matrix {
  explicit Matrix(const Arguments& arguments)
      : array(arguments.array("X")),
        n_rows(arguments.setting("n_rows")),
        n_columns(arguments.setting("n_features")),
        item_size(array.item_size()),
        row_stride(stride_of(arguments, "row_stride", n_columns)),
        column_stride(stride_of(arguments, "column_stride", 1)),
        is_by_column(n_columns == 1 || std::abs(row_stride) <= std::abs(column_stride)),
        n_slabs(arguments.setting("n_slabs")) {
    require(n_slabs > 0, "X has no slab");
  }

  const char* address(Index i, Index j) const {
    return static_cast<const char*>(array.data) + i * row_stride + j * column_stride;
  }
  Line column(Index j, double shift) const {
    return {address(0, j), array.dtype, row_stride, shift};
  }
  double bytes() const { return real(array.size) * real(item_size); }
  bool has_contiguous_columns() const { return row_stride == item_size; }
  bool is_large() const { return n_slabs > 1; }  // and so perhaps on a disk
  // They follow each other in memory.
  Slab slab(Index s) const {
    const Index size = is_by_column ? n_columns : n_rows;
    const Index first = size * s / n_slabs;
    const Index end = size * (s + 1) / n_slabs;
    return is_by_column ? Slab{0, n_rows, first, end} : Slab{first, end, 0, n_columns};
  }

  Array array;
  Index n_rows;
  Index n_columns;
  Index item_size;
  Index row_stride;  // in bytes
  Index column_stride;
  bool is_by_column;
  Index n_slabs;

 private:
  Index stride_of(const Arguments& arguments, std::string_view name, Index otherwise) const {
    return static_cast<Index>(arguments.number_or(name, real(otherwise))) * item_size;
  }
};

}  // namespace mistjax
