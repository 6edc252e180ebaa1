// What Python or XLA hands over: arrays of any dtype by name, and whole-number settings.
#pragma once

#include <array>
#include <map>
#include <memory>
#include <string>
#include <string_view>

#include "support/base.h"
#include "support/dtype.h"

namespace mistjax {

// A view of the caller's memory. Reading or writing past its end throws.
struct Array {
  static constexpr Index kMostAxes = 3;

  Array() = default;
  Array(void* address, Dtype type, const std::int64_t* lengths, Index n_lengths);
  // From an array whose first axis has an entry for each member of a batch, or one for all.
  static Array of_batch(void* address, Dtype type, const std::int64_t* lengths, Index n_lengths,
                        Index n_members);
  Array of_member(Index member) const {
    Array own = *this;
    own.data = static_cast<char*>(data) + member * member_bytes;
    return own;
  }

  void require_shape(std::string_view name, const Index* wanted, Index n_wanted) const;
  void require_shape(std::string_view name, std::initializer_list<Index> wanted) const {
    require_shape(name, wanted.begin(), length(wanted));
  }

  void read(Index first, Index count, double* out) const;
  void write(Index first, Index count, const double* values) const;
  void clear() const;
  void set(Index place, double value) const { write(place, 1, &value); }
  Vec to_vec() const;
  double at(Index place) const;
  Index item_size() const;

  void* data = nullptr;
  Dtype dtype = Dtype::kFloat64;
  Index size = 0;
  Index n_axes = 0;
  std::array<Index, kMostAxes> shape{};  // of its first axes
  Index member_bytes = 0;                // from one member's array to the next; 0 if they share it
};

// An entry of schema.h.
struct Declaration {
  std::string_view name;
  bool is_array;
  std::string_view axes;
  bool is_optional = false;
  std::string_view dtype = {};  // of a result
};
constexpr Declaration setting(std::string_view name) { return {name, false, {}}; }
constexpr Declaration array(std::string_view name, std::string_view axes = {}) {
  return {name, true, axes};
}
constexpr Declaration result(std::string_view name, std::string_view axes = {},
                             std::string_view dtype = "float") {
  return {name, true, axes, false, dtype};
}
constexpr Declaration optional(Declaration declaration) {
  declaration.is_optional = true;
  return declaration;
}

// Each member of a batch looks its names up, and their lengths settle most comparisons.
struct ByLength {
  using is_transparent = void;
  bool operator()(std::string_view a, std::string_view b) const {
    return a.size() != b.size() ? a.size() < b.size() : a < b;
  }
};
using Settings = std::map<std::string, Index, ByLength>;

class Arguments {
 public:
  // `names` is "X weights n_rows=60": a word for each array in turn, and the settings. Those of
  // `earlier` calls stay in force.
  template <std::size_t kCount>
  Arguments(const Declaration (&schema)[kCount], std::string_view names,
            const std::vector<Array>& arrays, const Settings& earlier = {})
      : first_(schema), last_(schema + kCount) {
    parse(names, arrays);
    check_names();
    given_->settings.insert(earlier.begin(), earlier.end());
    for (const Declaration& declaration : schema) check_shape(declaration);
  }
  Arguments of_member(Index member) const {
    Arguments own = *this;
    own.member_ = member;
    return own;
  }

  bool has(std::string_view name) const;
  Array array(std::string_view name) const;
  double number(std::string_view name) const { return array(name).at(0); }
  double number_or(std::string_view name, double otherwise) const;
  Index setting(std::string_view name) const;  // or the size of an axis
  bool flag(std::string_view name) const { return setting(name) != 0; }
  const Settings& settings() const { return given_->settings; }

 private:
  struct Given {
    std::map<std::string, Array, ByLength> arrays;
    Settings settings;
  };

  void parse(std::string_view names, const std::vector<Array>& arrays);
  void require_declared(std::string_view name, bool is_array) const;
  void check_names() const;
  void check_shape(const Declaration& declaration);

  const Declaration* first_;
  const Declaration* last_;
  std::shared_ptr<Given> given_ = std::make_shared<Given>();
  Index member_ = 0;
};

// Throws std::invalid_argument unless the caller has kept to the interface.
void require(bool holds, const char* what);

}  // namespace mistjax
