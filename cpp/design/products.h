// Everything that an iteration needs of the rows. W is the columns of the reduced system, and each
// leaf level has Z = QR. All columns are conditioned and weighted.
#pragma once

#include "design/layout.h"
#include "linalg/block_matrix.h"

namespace lmmcore {

struct Products {
  explicit Products(Layout given)
      : layout(std::move(given)), within(layout.pattern, BlockMatrix::Tail::packed) {}
  Products(const Products&) = delete;  // `within` points into `layout`

  Layout layout;
  Buffer<double> root;    // R, as a level array
  Buffer<double> border;  // Q'W for the border, as a level array
  Buffer<double> links;   // Q'W for the links
  BlockMatrix within;     // W'(I - QQ')W
};

// The same for y less the pilot fit X pilot.
struct ResponseProducts {
  Buffer<double> projections;  // Q'y, as a level array
  Vector within;               // W'(I - QQ')y
  double sum_of_squares = 0;   // y'(I - QQ')y
  Vector pilot;                // by given fixed column
  double rounding = 0;         // the sum of squares that rounding alone would leave
};

}  // namespace lmmcore
