// The rows that links point to. The entries of one program share them, so a change to one is applied once.
#pragma once

#include "maintain/keyed.hpp"

namespace cachematic::maintain {

struct Maintained;

struct Target : core::Metered {
  explicit Target(std::string_view its_key) : key(its_key) {}
  std::string_view bytes() const { return {tuple.data(), tuple.size()}; }

  core::String key;
  bool known = false;         // else it must be fetched
  core::Vector<char> tuple;   // empty if there is no such row
  std::uint64_t version = 0;  // counts its changes
  std::uint64_t commit = 0;   // of the last one, which may not be visible yet
  core::Vector<char> json;    // once it has been needed, if the program's outputs are all the target's
  core::Map<Maintained*, std::uint32_t> holders;  // each with its number of links
};

// In a program's shared set, each known target has taken in every commit that has been matched. So what a checker read
// goes into a set of its own first, which is brought up to date and then adopted. All that changes a row works inside
// Evaluator::attempt().
class Targets {
 public:
  explicit Targets(const Program& program) : program_(program) {}

  // For each link. A target lasts as long as it has one.
  Target& acquire(std::string_view key, Maintained& holder);
  void release(Target& target, Maintained& holder);

  // `rows` are all that exist of the targets of `links`.
  void load(std::string_view links, std::string_view rows);
  void adopt(const Targets& loaded);

  // Gives the targets that changed, or nulls. The old key must be known if there is an old row.
  std::array<const Target*, 2> apply(const invalidator::Change& change, const ChangedKeys& keys, std::uint64_t commit);

  const Keyed<Target>& all() const { return targets_; }

 private:
  // With no tuple it becomes unknown. False if it was so already.
  static bool set(Target& target, std::optional<std::string_view> tuple, std::uint64_t commit);
  Target& find_or_add(std::string_view key);

  const Program& program_;
  Keyed<Target> targets_;
};

// What the entries that differ in their arguments alone have in common.
struct Family : core::Metered {
  explicit Family(std::string_view recipe) : program(recipe) {}

  const Program program;
  Targets targets{program};
};

}  // namespace cachematic::maintain
