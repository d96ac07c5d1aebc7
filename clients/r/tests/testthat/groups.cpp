// Each observation is one of two means, plus a random effect and an error, both with sd 1.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  PARAMETER_VECTOR(mean);
  PARAMETER_VECTOR(effect);
  Type minus_log = 0;
  for (int i = 0; i < y.size(); i++) {
    minus_log -= dnorm(effect(i), Type(0), Type(1), true) + dnorm(y(i), mean(i % 2) + effect(i), Type(1), true);
  }
  return minus_log;
}
