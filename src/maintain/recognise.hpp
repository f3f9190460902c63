// Tells whether a query has a shape that row changes alone can keep up to date.
#pragma once

#include "maintain/declared.hpp"
#include "maintain/recipe.hpp"

namespace cachematic::maintain {

struct Recognised {
  Recipe recipe;
  std::int64_t limit;
  std::string_view form, values;  // the read by which a change finds the entry; the values lack their returned rows
  bool full_rows;                 // of the first source
  List* inlined;                  // of PlanInvalItem: what was folded or inlined, and has left no other trace

  // These give the held columns of a source: its rows that match, in order and up to a limit; or those with the keys.
  Analysed matching_rows(std::int64_t most) const;
  Analysed target_rows(pg::Array<Datum> keys) const;
  // For each output, its count and its sum.
  Analysed totals() const;

  const char* text;
  Query* query;
  std::array<int, 2> entries;  // of the sources, in its range table
  List* quals;                 // of the first source
  OpExpr* join;                // the target's key on the left
};

std::optional<Recognised> recognise(const Analysed& analysed);

}  // namespace cachematic::maintain
