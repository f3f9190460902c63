// A read as people see it: its table, its columns, and its predicate as SQL with the values in place.
#pragma once

#include "pg/form.hpp"
#include "pg/values.hpp"

extern "C" {
#include <utils/array.h>
}

namespace cachematic::api {

struct Description {
  Oid table;
  // These are null if the table, or something that the predicate uses, has changed or gone.
  ArrayType* columns;
  const char* predicate;
  bool narrowed;  // some test applies
  bool unknown;   // some condition has a value that is not known
  bool full_rows;
  pg::Returned returned;
};

// With no values, the arguments are shown as $1, $2 and so on.
Description describe(const pg::Form& form, std::string_view values);

}  // namespace cachematic::api
