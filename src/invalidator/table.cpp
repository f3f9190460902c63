#include "invalidator/table.hpp"

namespace cachematic::invalidator {

namespace {

bool subset(const List* some, const List* all) {
  for (int i = 0; i < list_length(some); i++) {
    if (!list_member_int(all, list_nth_int(some, i))) return false;
  }
  return true;
}

}  // namespace

void Table::enrol(Template& form, Path& path) {
  for (Path* part : path.parts) enrol(form, *part);
  if (!path.has_key()) return;
  const std::string_view signature = pg::call([&] { return path.key.encode(); });
  auto found = by_signature_.find(signature);
  if (found == by_signature_.end()) {
    std::unique_ptr<Index> index = Index::make(path.key);
    index->signature = signature;
    index->on_identity = index->columns() != NIL && subset(index->columns(), form.form.layout.identity);
    index->number = std::find(indexes_.begin(), indexes_.end(), nullptr) - indexes_.begin();
    if (index->number == indexes_.size()) indexes_.emplace_back();
    found = by_signature_.emplace(index->signature, index.get()).first;
    indexes_[index->number] = std::move(index);
  }
  path.index = found->second;
  path.index->used |= form.used;
  path.index->templates++;
  form.indexes.push_back(path.index);
}

void Table::enrol(Template& form) {
  form.table = this;
  templates_++;
  enrol(form, *form.path);
}

void Table::dismiss(Template& form) {
  for (Index* index : form.indexes) {
    if (--index->templates > 0) continue;
    by_signature_.erase(std::string_view(index->signature));
    indexes_[index->number].reset();
  }
  templates_--;
}

OwnedRead Table::make(Template& form, std::string_view values, Evaluator& evaluator) {
  form.bind(values, evaluator);
  pg::Buffer bytes;
  pg::Array<Posting> postings;
  const bool placed = evaluator.attempt([&] {
    bytes.append(values.data(), values.size());
    postings = place(*form.path, evaluator, values.data(), bytes);
  });
  if (placed && Read::can_hold(bytes.size(), postings.size()))
    return make_read(form, bytes.bytes(), values.size(), postings.span());
  const Posting everything{form.path->parts.back()->index->number, 0, 0};
  return make_read(form, values, values.size(), {&everything, 1});
}

void Table::post_rows(Read& read, std::string_view returned, bool adding) {
  const std::string_view rows = returned.substr(1);
  switch (static_cast<pg::Returned>(returned[0])) {
    case pg::Returned::kUnknown:
      if (adding) blind_.insert(&read);
      if (!adding) blind_.erase(&read);
      break;
    case pg::Returned::kKeySet:
      return adding ? by_row_.add(core::KeySet(rows), &read) : by_row_.remove(core::KeySet(rows), &read);
    case pg::Returned::kListed:
      for (std::size_t at = 0; at < rows.size(); at += sizeof(pg::ReturnedRow)) {
        const uint32 identity = protocol::load<pg::ReturnedRow>(rows.data() + at).identity;
        adding ? by_row_.add(identity, &read) : by_row_.remove(identity, &read);
      }
  }
}

void Table::post(Read& read, Evaluator& evaluator, bool adding) {
  bool found_by_identity = true;
  for (const Posting posting : read.postings()) {
    Index* index = indexes_[posting.index].get();
    found_by_identity &= index->on_identity;
    if (adding) {
      index->add(&read, posting);
      if (index->postings++ == 0) active_.push_back(index);
    } else {
      index->remove(&read, posting);
      if (--index->postings == 0) std::erase(active_, index);
    }
  }
  if (!found_by_identity && !read.form->form.layout.full_rows)
    post_rows(read, read.form->bind(read.values(), evaluator), adding);
  reads_ += adding ? 1 : -1;
}

void Table::find(const Change& change, Evaluator& evaluator, Candidates& found) {
  found.clear();
  // If the identity is missing too, the old row is unknown to every index, and each then gives all its reads.
  const bool by_row = change.partial() && !change.lacks_identity();
  for (Index* index : active_) {
    if (!change.may_touch(index->used)) continue;
    const bool has_new = change.new_row.slot != nullptr;
    if (has_new) index->find(change.new_row, evaluator, found);
    if (change.old_row.slot == nullptr || (by_row && !index->on_identity)) continue;
    if (!has_new || (change.partial() ? change.identity_changed() : change.may_touch(index->columns()))) {
      index->find(change.old_row, evaluator, found);
    }
  }
  if (by_row) {
    if (change.identity()) by_row_.find(*change.identity(), found);
    found.insert(found.end(), blind_.begin(), blind_.end());
  }
  std::ranges::sort(found);
  found.erase(std::unique(found.begin(), found.end()), found.end());
}

}  // namespace cachematic::invalidator
