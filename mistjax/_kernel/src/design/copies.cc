#include "design/copies.h"

namespace mistjax {
namespace {

// Bytes. While they stay in cache, aligned doubles are the quickest to read. Beyond that, fewer
// bytes gain more than converting costs.
constexpr double kCached = 8e6;
// A column of an X that is stored by row costs a cache line for each entry, so any X may have
// this many bytes of copies, or else this share of its own.
constexpr double kLeastIfStrided = 8e7;
constexpr double kShareIfStrided = 0.25;
constexpr double kShareIfLarge = 0.06;  // a pass may push the columns in use back to the disk
constexpr Index kBandIfStrided = 128;   // rows, which stay in cache for neighbouring columns
constexpr Index kBand = 8192;

}  // namespace

void Copies::expect(const Indices& features) {
  double most = std::max(kLeastIfStrided, kShareIfStrided * x_.bytes());
  if (x_.has_contiguous_columns()) most = x_.is_large() ? kShareIfLarge * x_.bytes() : 0;
  const double entries = real(length(features)) * real(x_.n_rows);
  const double own = entries * real(x_.item_size);
  if (bytes_ > std::max(kCached, std::min(2 * own, most - own))) drop_all_but(features);
  const bool is_cached = entries * kDouble <= kCached;
  if ((is_cached || own <= most) && bytes_ + (is_cached ? entries * kDouble : own) <= memory_ / 2)
    copy(features);
}

void Copies::make_contiguous(const Indices& features) {
  if (!x_.has_contiguous_columns()) copy(features);
}

void Copies::copy(const Indices& features) {
  const bool is_cached = real(length(features)) * real(x_.n_rows) * kDouble <= kCached;
  const Index item_size = is_cached ? kDouble : x_.item_size;
  Indices missing;
  for (const Index j : features) {
    if (j == x_.n_columns || has(j)) continue;
    if (is_shared_ && column(j).is_ready()) continue;
    bytes_ += real(x_.n_rows * item_size);
    if (bytes_ > memory_) throw std::bad_alloc();
    copies_[j].resize(x_.n_rows * item_size);
    missing.push_back(j);
  }
  if (missing.empty()) return;
  const Index band = x_.is_by_column ? kBand : kBandIfStrided;
  workers_.run(pieces(x_.n_rows, band), 4 * real(length(missing) * x_.n_rows), [&](Index task) {
    const Index top = task * band;
    const Index count = std::min(band, x_.n_rows - top);
    for (const Index j : missing) {
      if (item_size == kDouble) {
        simd().load(x_.array.dtype, x_.address(top, j), x_.row_stride, count, shift_[j],
                    reinterpret_cast<double*>(copies_[j].data()) + top);
        continue;
      }
      with_type(x_.array.dtype, [&](auto item) {
        using Item = decltype(item);
        const Item* from = reinterpret_cast<const Item*>(x_.address(top, j));
        Item* to = reinterpret_cast<Item*>(copies_[j].data()) + top;
        const Index step = x_.row_stride / x_.item_size;
        for (Index i = 0; i < count; ++i) to[i] = from[i * step];
      });
    }
  });
}

void Copies::drop_all_but(const Indices& features) {
  for (Index j = 0; j < x_.n_columns; ++j) {
    if (!has(j) || std::binary_search(features.begin(), features.end(), j)) continue;
    bytes_ -= real(length(copies_[j]));
    copies_[j] = decltype(copies_)::value_type();
  }
}

}  // namespace mistjax
