// Each observation is one of two means, plus a random effect, plus an error with sd 1.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  PARAMETER_VECTOR(mean);
  PARAMETER(log_sd);
  PARAMETER_VECTOR(effect);
  Type minus_log = 0;
  for (int i = 0; i < y.size(); i++) {
    minus_log -= dnorm(effect(i), Type(0), exp(log_sd), true) + dnorm(y(i), mean(i % 2) + effect(i), Type(1), true);
  }
  if (y.size() < 2) return minus_log;  // one observation has nothing to report
  Type difference = mean(1) - mean(0);
  Type first = mean(0) + effect(0);
  ADREPORT(difference);
  ADREPORT(first);
  return minus_log;
}
