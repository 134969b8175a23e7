// Reads the members of lmmcore.core's Columns, Grouping, Term, Residual and Compression by their names.
#include "bindings/spec.h"

#include <map>

#include "bindings/names.h"

namespace lmmcore::bindings {
namespace {

// In UTF-8, with a question mark for what that cannot hold.
std::string to_text(py::handle given) {
  PyObject* bytes = PyUnicode_AsEncodedString(given.ptr(), "utf-8", "replace");
  if (!bytes) throw py::error_already_set();
  return py::reinterpret_steal<py::bytes>(bytes);
}

TermSpec to_term(py::handle given, Index num_rows, const py::dict& basis_numbers) {
  const py::object entries = given.attr("entries"_interned), grouping = entries.attr("grouping"_interned);
  const int64_t* starts = to_starts(entries, num_rows);
  const Index count = starts ? starts[num_rows] : num_rows;
  TermSpec term{to_text(given.attr("name"_interned)),
                borrow<int32_t>(grouping.attr("codes"_interned), count),
                grouping.attr("num_levels"_interned).cast<int>(),
                to_dense_columns(entries.attr("Z"_interned), count),
                given.attr("structure"_interned).cast<std::string>(),
                given.attr("hom"_interned).cast<bool>()};
  for (const auto [key, values] : py::dict(given.attr("basis"_interned))) {
    BasisMatrix part{basis_numbers[key].cast<int>(), values.cast<Matrix>()};
    if (part.parameter < 0 || part.matrix.rows() != count_of(term.columns) ||
        part.matrix.cols() != part.matrix.rows())
      throw py::type_error("expected a basis of the term's size");
    term.basis.push_back(std::move(part));
  }
  term.starts = starts;
  if (const py::object known = given.attr("known"_interned); !known.is_none())
    term.known = known.cast<std::shared_ptr<KnownLevels>>();
  return term;
}

DesignSpec make_spec(py::handle fixed, const py::sequence& terms, const py::dict& basis_numbers,
                     py::handle weights, std::optional<double> sigma, py::handle residual,
                     py::handle compression, std::vector<EngineKind> engines) {
  const auto num_rows = fixed.attr("num_rows"_interned).cast<Index>();
  DesignSpec spec{
      num_rows, to_columns(fixed, num_rows), {}, borrow_or_null<double>(weights, num_rows), sigma};
  spec.engines = std::move(engines);
  for (const py::object term : terms) spec.terms.push_back(to_term(term, num_rows, basis_numbers));
  if (!residual.is_none()) spec.residual = to_residual(residual, num_rows);
  if (!compression.is_none()) {
    spec.num_original_rows = compression.attr("num_rows").cast<Index>();
    spec.compressed_log_weights = compression.attr("log_weights").cast<double>();
  }
  return spec;
}

const Binder kSpec([](py::module_& module) {
  using namespace py::literals;
  py::enum_<EngineKind>(module, "EngineKind")
      .value("henderson", EngineKind::henderson)
      .value("marginal", EngineKind::marginal)
      .value("spectral", EngineKind::spectral)
      .value("sharded", EngineKind::sharded)
      .value("iterative", EngineKind::iterative);
  py::class_<DesignSpec>(module, "DesignSpec")
      .def(py::init(&make_spec), "X"_a, "terms"_a, "basis_numbers"_a, "weights"_a, "sigma"_a, "residual"_a,
           "compression"_a, "engines"_a);
});

}  // namespace

ResidualSpec to_residual(py::handle given, Index num_rows) {
  ResidualSpec spec;
  const auto read_levels = [&](const char* name, const int32_t*& codes, int& count) {
    if (const py::object levels = given.attr(name); !levels.is_none()) {
      codes = borrow<int32_t>(levels.attr("codes"), num_rows);
      count = levels.attr("num_levels").cast<int>();
    }
  };
  const auto read_columns = [&](const char* name, std::vector<const double*>& columns) {
    for (const py::handle column : given.attr(name)) columns.push_back(borrow<double>(column, num_rows));
  };
  read_levels("grouping", spec.groups, spec.num_groups);
  read_levels("strata", spec.strata, spec.num_strata);
  read_columns("covariates", spec.covariates);
  if (!spec.groups) return spec;
  spec.structure = given.attr("structure").cast<std::string>();
  spec.times = borrow<double>(given.attr("times"), num_rows);
  spec.num_visits = given.attr("num_visits").cast<int>();
  std::tie(spec.ar_order, spec.ma_order) = given.attr("order").cast<std::pair<int, int>>();
  read_levels("arms", spec.arms, spec.num_arms);
  read_columns("coordinates", spec.coordinates);
  if (const py::object cov = given.attr("cov"); !cov.is_none())
    spec.known = std::make_shared<SparseRows>(to_sparse_rows(cov));
  return spec;
}

const int64_t* to_starts(py::handle entries, Index num_rows) {
  const int64_t* starts = borrow_or_null<int64_t>(entries.attr("starts"_interned), num_rows + 1);
  if (starts && (starts[0] != 0 || !std::is_sorted(starts, starts + num_rows + 1)))
    throw py::index_error("the starts of the rows' entries do not ascend from 0");
  return starts;
}

Columns to_columns(py::handle given, Index num_rows) {
  Columns columns{given.attr("num_columns"_interned).cast<int>(), {}, {}, {}};
  const auto position_of = [&](py::handle number) {
    const int position = number.cast<int>();
    if (position < 0 || position >= columns.num_columns)
      throw py::index_error("a column's position is out of range");
    return position;
  };
  std::map<int, const double*> in_order;
  for (const auto [position, values] : py::dict(given.attr("dense"_interned)))
    in_order[position_of(position)] = borrow_or_null<double>(values, num_rows);
  for (const auto& [position, values] : in_order) {
    columns.positions.push_back(position);
    columns.dense.push_back(values);
  }
  for (const py::handle part : given.attr("sparse"_interned)) {
    columns.sparse.push_back({position_of(part.attr("start"_interned)),
                              borrow<int32_t>(part.attr("codes"_interned), num_rows),
                              borrow_or_null<double>(part.attr("values"_interned), num_rows)});
  }
  return columns;
}

std::vector<const double*> to_dense_columns(py::handle given, Index num_rows) {
  Columns columns = to_columns(given, num_rows);
  if (count_of(columns.dense) != columns.num_columns) throw py::type_error("expected dense columns");
  return std::move(columns.dense);
}

}  // namespace lmmcore::bindings
