// The compiled templates, shared by text, and the tables that hold their reads.
#pragma once

#include "invalidator/table.hpp"

namespace cachematic::invalidator {

class Templates {
 public:
  // Null if the text does not compile, as when a function has been dropped since. Each success needs a release().
  Template* acquire(std::string_view text, Evaluator& evaluator);
  // A template without reads is kept for a while, as a dropped entry tends to come back.
  void release(Template& form);
  void free_idle();

  // The reads of a table with this layout, if there are any. Those of other layouts must not see its rows.
  Table* find(Oid table, uint32 layout) const;
  bool has_other_layouts(Oid table, uint32 layout) const;

 private:
  struct Layout {
    uint32 signature;
    std::unique_ptr<Table> table;
  };

  void destroy(Template& form);

  core::Map<Oid, core::Vector<Layout>> tables_;
  core::Map<std::string_view, std::unique_ptr<Template>> by_text_;
  core::Set<Template*> idle_;
};

}  // namespace cachematic::invalidator
