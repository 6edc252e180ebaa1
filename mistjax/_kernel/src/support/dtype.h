// The element types that the kernel reads, numbered as XLA numbers them.
#pragma once

#include <cstdint>

namespace mistjax {

enum class Dtype : std::uint8_t {
  kBool = 1,
  kInt8 = 2,
  kInt16 = 3,
  kInt32 = 4,
  kInt64 = 5,
  kUint8 = 6,
  kUint16 = 7,
  kUint32 = 8,
  kUint64 = 9,
  kFloat32 = 11,
  kFloat64 = 12,
};

// NumPy takes any byte but 0 for true.
struct Boolean {
  Boolean() = default;
  explicit Boolean(double value) : byte(value != 0 ? 1 : 0) {}
  operator int() const { return byte != 0 ? 1 : 0; }

  std::uint8_t byte;
};

// Calls `use` with a value of the C++ type. Returns false for a type that is not listed above.
template <class Use>
bool with_type(Dtype dtype, Use use) {
  switch (dtype) {
    case Dtype::kBool:
      return use(Boolean{}), true;
    case Dtype::kUint8:
      return use(std::uint8_t{}), true;
    case Dtype::kInt8:
      return use(std::int8_t{}), true;
    case Dtype::kInt16:
      return use(std::int16_t{}), true;
    case Dtype::kInt32:
      return use(std::int32_t{}), true;
    case Dtype::kInt64:
      return use(std::int64_t{}), true;
    case Dtype::kUint16:
      return use(std::uint16_t{}), true;
    case Dtype::kUint32:
      return use(std::uint32_t{}), true;
    case Dtype::kUint64:
      return use(std::uint64_t{}), true;
    case Dtype::kFloat32:
      return use(float{}), true;
    case Dtype::kFloat64:
      return use(double{}), true;
  }
  return false;
}

}  // namespace mistjax
