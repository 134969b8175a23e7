// A design's coordinates, as an object that Python keeps, pickles and hands back.
#include "bindings/calls.h"

namespace lmmcore::bindings {
namespace {

// Only the whitening of an outline is shared, and that is dense and of all its rows.
py::dict whitening_state(const Whitening& fixed) {
  using namespace py::literals;
  const Span& last = fixed.spans.back();
  return py::dict("kept"_a = fixed.kept, "map"_a = Matrix(fixed.map),
                  "null_space"_a = Matrix(fixed.null_space), "orthonormal"_a = Matrix(fixed.orthonormal),
                  "size"_a = Vector(fixed.size), "num_rows"_a = last.first + last.count);
}

std::shared_ptr<Whitening> whitening_from(const py::dict& state) {
  auto fixed = std::make_shared<Whitening>();
  fixed->kept = state["kept"].cast<std::vector<int>>();
  fixed->map = state["map"].cast<Matrix>();
  fixed->null_space = state["null_space"].cast<Matrix>();
  fixed->orthonormal = state["orthonormal"].cast<Matrix>();
  fixed->size = state["size"].cast<Vector>();
  fixed->spans = all_spans(state["num_rows"].cast<Index>());
  return fixed;
}

py::dict conditioning_state(const Conditioning& conditioning) {
  using namespace py::literals;
  py::list factors;
  for (const FactorConditioning& factor : conditioning.factors) {
    factors.append(py::dict("terms"_a = factor.terms, "map"_a = Matrix(factor.map),
                            "loadings"_a = Matrix(factor.loadings), "is_dependent"_a = factor.is_dependent));
  }
  py::dict state("factors"_a = factors);
  if (conditioning.fixed) state["fixed"] = whitening_state(*conditioning.fixed);
  return state;
}

Conditioning conditioning_from(const py::dict& state) {
  Conditioning conditioning;
  for (const py::handle factor : state["factors"]) {
    conditioning.factors.push_back({factor["terms"].cast<std::vector<int>>(), factor["map"].cast<Matrix>(),
                                    factor["loadings"].cast<Matrix>(),
                                    factor["is_dependent"].cast<std::vector<bool>>()});
  }
  if (state.contains("fixed")) conditioning.fixed = whitening_from(state["fixed"]);
  return conditioning;
}

const Binder kConditioning([](py::module_& module) {
  py::class_<Conditioning>(module, "Conditioning").def(py::pickle(&conditioning_state, &conditioning_from));
});

}  // namespace
}  // namespace lmmcore::bindings
