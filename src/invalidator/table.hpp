// The reads of one table, by index.
#pragma once

#include "invalidator/template.hpp"

namespace cachematic::invalidator {

// All of these need an Evaluator's session.
class Table : public core::Metered {
 public:
  // Gives the template its indexes, and takes them back. The first may throw pg::Error.
  void enrol(Template& form);
  void dismiss(Template& form);

  // A read with its postings chosen, but not yet added. `values` are aligned.
  static OwnedRead make(Template& form, std::string_view values, Evaluator& evaluator);
  void add(Read& read, Evaluator& evaluator) { post(read, evaluator, true); }
  void remove(Read& read, Evaluator& evaluator) { post(read, evaluator, false); }

  // The reads that the change may affect, each once.
  void find(const Change& change, Evaluator& evaluator, Candidates& found);

  bool has_reads() const { return reads_ > 0; }
  bool has_templates() const { return templates_ > 0; }

 private:
  void enrol(Template& form, Path& path);
  void post(Read& read, Evaluator& evaluator, bool adding);
  void post_rows(Read& read, std::string_view returned, bool adding);

  core::Map<std::string_view, Index*> by_signature_;
  core::Vector<std::unique_ptr<Index>> indexes_;  // by number; a free one is null
  core::Vector<Index*> active_;                   // those with postings
  // For a change that has only the old row's identity, where the indexes cannot use that: reads by the rows that they
  // returned, and those that could not say.
  HashedReads by_row_;
  core::Set<Read*> blind_;
  std::size_t reads_ = 0;
  std::size_t templates_ = 0;
};

}  // namespace cachematic::invalidator
