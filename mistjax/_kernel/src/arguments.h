// What Python or XLA hands over: arrays of any dtype by name, and whole-number settings.
#pragma once

#include <map>
#include <string>
#include <string_view>

#include "base.h"
#include "dtype.h"

namespace mistjax {

// A view of the caller's memory. Reading or writing past its end throws.
struct Array {
  void* data = nullptr;
  Dtype dtype = Dtype::kFloat64;
  Index size = 0;

  void read(Index first, Index count, double* out) const;
  void write(Index first, Index count, const double* values) const;
  void clear() const;
  void set(Index place, double value) const { write(place, 1, &value); }
  Vec to_vec(Index count) const;
  double at(Index place) const;
  Index item_size() const;
};

class Arguments {
 public:
  // `names` is "X weights n_rows=60": a word for each array in turn, and the settings.
  Arguments(std::string_view names, const std::vector<Array>& arrays);

  bool has(std::string_view name) const { return arrays_.find(name) != arrays_.end(); }
  const Array& array(std::string_view name) const;
  double number(std::string_view name) const { return array(name).at(0); }
  double number_or(std::string_view name, double otherwise) const;
  Index setting(std::string_view name) const;
  bool flag(std::string_view name) const { return setting(name) != 0; }

 private:
  std::map<std::string, Array, std::less<>> arrays_;
  std::map<std::string, Index, std::less<>> settings_;
};

// Throws std::invalid_argument unless the caller has kept to the interface.
void require(bool holds, const char* what);

}  // namespace mistjax
