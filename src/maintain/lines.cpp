#include "maintain/lines.hpp"

namespace cachematic::maintain {

namespace {

constexpr std::size_t kFewRows = 8;

NullableDatum sort_value(const Program::SortKey& key, const HeldRow* row, const Target* target, const Program& program,
                         Evaluator& evaluator) {
  return evaluator.evaluate(key.expression, program.open(key.source, key.source == 0 ? row->bytes() : target->bytes()));
}

}  // namespace

void Lines::loosen(HeldRow& row) {
  if (row.place == HeldRow::kLoose) return;
  remove(row);
  loose_.push_back(&row);
  row.place = HeldRow::kLoose;
}

void Lines::loosen_outdated_links() {
  const auto leaves = [&](const Line& line) {
    if (line.target == nullptr || line.target->version == line.version) return false;
    loose_.push_back(line.row);
    line.row->place = HeldRow::kLoose;
    return true;
  };
  std::erase_if(shown_, leaves);
  std::erase_if(hidden_, leaves);
}

void Lines::remove(const HeldRow& row) {
  if (row.place == HeldRow::kNowhere) return;
  if (row.place == HeldRow::kLoose) {
    std::erase(loose_, &row);
  } else {
    std::erase_if(row.place == HeldRow::kShown ? shown_ : hidden_, [&](const Line& line) { return line.row == &row; });
  }
}

std::size_t Lines::position_of(const HeldRow& row, const Program& program, Evaluator& evaluator) const {
  const pg::Array<Program::SortKey>& keys = program.sort_keys;
  auto* own = pg::make<NullableDatum>(keys.size());
  for (std::size_t n = 0; n < keys.size(); n++) own[n] = sort_value(keys[n], &row, row.target, program, evaluator);
  const auto comes_first = [&](const Line& placed) {
    for (std::size_t n = 0; n < keys.size(); n++) {
      const NullableDatum other = sort_value(keys[n], placed.row, placed.target, program, evaluator);
      const int order = ApplySortComparator(other.value, other.isnull, own[n].value, own[n].isnull, &keys[n].order);
      if (order != 0) return order < 0;
    }
    return placed.row->arrival < row.arrival;
  };
  // A feed's new row comes first.
  if (shown_.empty() || !comes_first(shown_.front())) return 0;
  return std::partition_point(shown_.begin() + 1, shown_.end(), comes_first) - shown_.begin();
}

void Lines::place_loose_rows(const Program& program, Evaluator& evaluator) {
  // Each comparison may compute a large sort key. The context goes with its parent.
  MemoryContext scratch = loose_.size() > kFewRows
                              ? AllocSetContextCreate(CurrentMemoryContext, "cachematic sort", ALLOCSET_DEFAULT_SIZES)
                              : nullptr;
  MemoryContext caller = MemoryContextSwitchTo(scratch != nullptr ? scratch : CurrentMemoryContext);
  // In the order of their coming, which in a feed puts each before the last.
  for (HeldRow* row : loose_) {
    Target* target = row->target;
    const auto line = [&] { return Line{row, target, target != nullptr ? target->version : 0, {}}; };
    const bool shown =
        program.recipe.method != Method::kLink ||
        (target != nullptr && !target->tuple.empty() && program.passes(1, program.open(1, target->bytes()), evaluator));
    if (shown) {
      const auto position = static_cast<std::ptrdiff_t>(position_of(*row, program, evaluator));
      shown_.insert(shown_.begin() + position, line());
    } else {
      hidden_.push_back(line());
    }
    row->place = shown ? HeldRow::kShown : HeldRow::kHidden;
    if (target != nullptr) target_commit_ = std::max(target_commit_, target->commit);
    if (scratch != nullptr) MemoryContextReset(scratch);
  }
  MemoryContextSwitchTo(caller);
  loose_.clear();
}

bool Lines::targets_exceed(std::size_t bytes) const {
  pg::Array<const Target*> targets;
  for (const auto* lines : {&shown_, &hidden_}) {
    for (const Line& line : *lines) {
      if (line.target != nullptr) targets.push(line.target);
    }
  }
  const auto exceed = [&] {
    std::size_t sum = 0;
    for (const Target* target : targets) sum += target->tuple.size();
    return sum > bytes;
  };
  if (!exceed()) return false;
  // Several links can have one target.
  targets.sort_unique();
  return exceed();
}

}  // namespace cachematic::maintain
