// Matrix and Vector to and from NumPy's arrays. pybind11's own conversions let NumPy copy, which gives up the
// GIL at a place where a thread cannot be put to sleep at exit (see gil.h). These keep the GIL.
#pragma once

#include <pybind11/eigen.h>

#include <cstring>
#include <memory>

#include "linalg/types.h"

namespace lmmcore::bindings {

template <class Dense>
class DenseCaster {
  using Numbers = pybind11::array_t<typename Dense::Scalar, pybind11::array::forcecast>;
  static constexpr pybind11::ssize_t kBytes = sizeof(typename Dense::Scalar);

 public:
  PYBIND11_TYPE_CASTER(Dense, pybind11::detail::const_name("numpy.ndarray"));

  // An array of one dimension is a column.
  bool load(pybind11::handle source, bool convert) {
    if (!convert && !pybind11::isinstance<Numbers>(source)) return false;
    const Numbers array = Numbers::ensure(source);
    if (!array || array.ndim() < 1 || array.ndim() > 2) return false;
    const Index rows = array.shape(0), columns = array.ndim() == 2 ? array.shape(1) : 1;
    if (Dense::IsVectorAtCompileTime && columns != 1) return false;
    const Index row_step = array.strides(0), column_step = array.ndim() == 2 ? array.strides(1) : 0;
    // Bytes, since the array need not be aligned.
    const char* bytes = static_cast<const char*>(static_cast<const pybind11::array&>(array).data());
    value.resize(rows, columns);
    for (Index j = 0; j < columns; ++j) {
      for (Index i = 0; i < rows; ++i)
        std::memcpy(&value(i, j), bytes + i * row_step + j * column_step, kBytes);
    }
    return true;
  }

  // The array owns the matrix.
  static pybind11::handle cast(Dense source, pybind11::return_value_policy, pybind11::handle) {
    auto owned = std::make_unique<Dense>(std::move(source));
    const pybind11::capsule owner(owned.get(), [](void* dense) { delete static_cast<Dense*>(dense); });
    const Dense& dense = *owned.release();
    if constexpr (Dense::IsVectorAtCompileTime) {
      return Numbers(dense.size(), dense.data(), owner).release();
    } else {
      return Numbers({dense.rows(), dense.cols()}, {kBytes, kBytes * dense.rows()}, dense.data(), owner)
          .release();
    }
  }
};

}  // namespace lmmcore::bindings

namespace pybind11::detail {

template <>
struct type_caster<lmmcore::Matrix> : lmmcore::bindings::DenseCaster<lmmcore::Matrix> {};
template <>
struct type_caster<lmmcore::Vector> : lmmcore::bindings::DenseCaster<lmmcore::Vector> {};
template <>
struct type_caster<Eigen::MatrixXi> : lmmcore::bindings::DenseCaster<Eigen::MatrixXi> {};

}  // namespace pybind11::detail
