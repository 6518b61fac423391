// Conjugate throughout, so that every posterior mean is known.
transformed data {
  vector[6] y = [1.2, 0.4, 2.9, 1.7, 0.8, 2.0]';
  array[3] int counts = {7, 2, 4};
}
parameters {
  simplex[3] share;
  real mu;
  real<lower=0> tau;
}
transformed parameters {
  real variance = 1 / tau;
}
model {
  share ~ dirichlet(rep_vector(1, 3));
  counts ~ multinomial(share);
  tau ~ gamma(3, 2);
  mu ~ normal(0, sqrt(variance));
  y ~ normal(mu, sqrt(variance));
}
generated quantities {
  real y_new = normal_rng(mu, sqrt(variance));
}
