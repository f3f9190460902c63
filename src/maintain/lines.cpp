#include "maintain/lines.hpp"

namespace cachematic::maintain {

namespace {

NullableDatum sort_value(const Program::SortKey& key, const Lines::Rows& rows, const Program& program,
                         Evaluator& evaluator) {
  return evaluator.evaluate(key.expression, program.open(key.source, rows.at(key.source)->bytes()));
}

}  // namespace

void Lines::loosen(HeldRow& row) {
  if (row.place == HeldRow::kLoose) return;
  remove(row);
  loose_.push_back(&row);
  row.place = HeldRow::kLoose;
}

void Lines::loosen_links_to(const HeldRow& target) {
  const auto leaves = [&](const Rows& rows) {
    if (rows[1] != &target) return false;
    loose_.push_back(rows[0]);
    rows[0]->place = HeldRow::kLoose;
    return true;
  };
  std::erase_if(shown_, [&](const Line& line) { return leaves(line.rows); });
  std::erase_if(hidden_, leaves);
}

void Lines::remove(const HeldRow& row) {
  switch (row.place) {
    case HeldRow::kNowhere:
      break;
    case HeldRow::kLoose:
      std::erase(loose_, &row);
      break;
    case HeldRow::kShown:
      std::erase_if(shown_, [&](const Line& line) { return line.rows[0] == &row; });
      break;
    case HeldRow::kHidden:
      std::erase_if(hidden_, [&](const Rows& rows) { return rows[0] == &row; });
      break;
  }
}

std::size_t Lines::position_of(const Rows& rows, const Program& program, Evaluator& evaluator) const {
  const pg::Array<Program::SortKey>& keys = program.sort_keys;
  auto* own = pg::make<NullableDatum>(keys.size());
  for (std::size_t n = 0; n < keys.size(); n++) own[n] = sort_value(keys[n], rows, program, evaluator);
  const auto comes_first = [&](const Line& line) {
    for (std::size_t n = 0; n < keys.size(); n++) {
      const NullableDatum other = sort_value(keys[n], line.rows, program, evaluator);
      const int order = ApplySortComparator(other.value, other.isnull, own[n].value, own[n].isnull, &keys[n].order);
      if (order != 0) return order < 0;
    }
    return line.rows[0]->arrival < rows[0]->arrival;
  };
  // A feed's new row comes first.
  if (shown_.empty() || !comes_first(shown_.front())) return 0;
  return std::partition_point(shown_.begin() + 1, shown_.end(), comes_first) - shown_.begin();
}

void Lines::place(HeldRow* target, const Program& program, Evaluator& evaluator) {
  const Rows rows{loose_.back(), target};
  const bool shown =
      program.recipe.method != Method::kLink ||
      (target != nullptr && !target->tuple.empty() && program.passes(1, program.open(1, target->bytes()), evaluator));
  if (shown) {
    const auto position = static_cast<std::ptrdiff_t>(position_of(rows, program, evaluator));
    shown_.insert(shown_.begin() + position, {rows, {}});
  } else {
    hidden_.push_back(rows);
  }
  rows[0]->place = shown ? HeldRow::kShown : HeldRow::kHidden;
  loose_.pop_back();
}

pg::Array<const HeldRow*> Lines::targets() const {
  pg::Array<const HeldRow*> found;
  for (const Line& line : shown_) found.push(line.rows[1]);
  for (const Rows& rows : hidden_) found.push(rows[1]);
  found.sort_unique();
  return found;
}

}  // namespace cachematic::maintain
