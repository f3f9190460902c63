#include "seeded.hpp"

#include <rapidcheck.h>

#include <string>

namespace cachematic::core {

void for_seeds(int runs, void (*property)(Random&)) {
  rc::detail::TestParams params = rc::detail::configuration().testParams;
  params.maxSuccess = runs;
  params.disableShrinking = true;
  const auto result = rc::detail::checkTestable(
      [property] {
        const auto seed = *rc::gen::resize(rc::kNominalSize, rc::gen::arbitrary<std::uint32_t>());
        SCOPED_TRACE("history " + std::to_string(seed));
        Random random(seed);
        property(random);
        return !testing::Test::HasFailure();
      },
      rc::detail::TestMetadata(), params);
  EXPECT_TRUE(result.is<rc::detail::SuccessResult>());
}

}  // namespace cachematic::core
