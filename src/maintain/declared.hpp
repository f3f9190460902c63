// Runs the query of a declaration: in the backend that declares it, to check it, and in checkers from then on.
// Like capture/, this holds nothing with a destructor, and raises ERRORs.
#pragma once

#include "capture/scope.hpp"

extern "C" {
#include <utils/array.h>
}

namespace cachematic::maintain {

struct Analysed {
  const char* text;
  Query* query;  // not yet rewritten
  ParamListInfo parameters;
};

// The arguments are texts. Where the query needs another type of one, it is read as that type.
Analysed analyse(const char* text, ArrayType* arguments);

// Calls `take` with each row. It returns false to stop.
void each_row(const Analysed& analysed, bool new_snapshot, bool (*take)(TupleTableSlot*, void*), void* argument);
template <class Take>
void each_row(const Analysed& analysed, bool new_snapshot, Take take) {
  each_row(
      analysed, new_snapshot, [](TupleTableSlot* row, void* self) { return (*static_cast<Take*>(self))(row); }, &take);
}

// The answer as jsonb_agg() gives it, in UTF-8.
std::string_view answer_of(const Analysed& analysed);

// Raises an error if the scope that ran it could not be watched for ever.
void require_watchable(const capture::Scope& scope);

// The session's settings that can change an answer, as names and values in turn; and the reverse, for one transaction.
ArrayType* current_settings();
void assume_settings(ArrayType* settings);

}  // namespace cachematic::maintain
