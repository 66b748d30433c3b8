// Type VIII in TMB, with spatialcoda's priors: replicated Matérn fields, and the LNDM's
// covariance or a Dirichlet in the likelihood. There is no site-level effect.
#include <TMB.hpp>

template <class Type>
Type log_pc_sd(Type log_sd) {
  Type rate = -log(Type(0.01));
  return log(rate) + log_sd - rate * exp(log_sd);
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(log_shares);  // the reference last
  DATA_MATRIX(covariates);
  DATA_SPARSE_MATRIX(projector);
  DATA_SPARSE_MATRIX(mass);
  DATA_SPARSE_MATRIX(stiffness);
  DATA_SPARSE_MATRIX(squared);
  DATA_SCALAR(range_rate);
  DATA_INTEGER(dirichlet);
  DATA_INTEGER(with_data);
  PARAMETER_VECTOR(noise);  // each part's log sd, or the log precision
  PARAMETER(log_sd);
  PARAMETER(log_range);
  PARAMETER_MATRIX(coefficients);
  PARAMETER_MATRIX(fields);

  int rows = log_shares.rows(), width = fields.cols();
  Type kappa2 = Type(8) * exp(-2 * log_range), vague = sqrt(Type(1000));
  Eigen::SparseMatrix<Type> precision =
      (kappa2 * mass + Type(2) * stiffness + squared / kappa2) / (4 * M_PI * exp(2 * log_sd));
  // TMB::normalize supplies the determinant, which is far quicker than taping it.
  density::GMRF_t<Type> field(precision, false);
  Type loss = -dnorm(coefficients.vec(), Type(0), vague, true).sum();
  for (int k = 0; k < width; k++) loss += field(vector<Type>(fields.col(k)));
  if (!with_data) return loss;

  loss -= log_pc_sd(log_sd) + log(range_rate) - log_range - range_rate * exp(-log_range);
  matrix<Type> eta = covariates * coefficients + projector * fields;
  if (dirichlet) {
    loss -= dnorm(noise(0), Type(0), vague, true) + rows * lgamma(exp(noise(0)));
    for (int i = 0; i < rows; i++) {
      vector<Type> alpha(width + 1);
      for (int k = 0; k < width; k++) alpha(k) = exp(eta(i, k));
      alpha(width) = 1;
      alpha *= exp(noise(0)) / alpha.sum();
      for (int k = 0; k <= width; k++) loss -= alpha(k) * log_shares(i, k) - lgamma(alpha(k));
    }
    return loss;
  }
  matrix<Type> covariance(width, width);
  covariance.fill(exp(2 * noise(width)));
  for (int k = 0; k < width; k++) covariance(k, k) += exp(2 * noise(k));
  for (int k = 0; k <= width; k++) loss -= log_pc_sd(noise(k));
  density::MVNORM_t<Type> errors(covariance);
  for (int i = 0; i < rows; i++) {
    vector<Type> residual(width);
    for (int k = 0; k < width; k++) residual(k) = log_shares(i, k) - log_shares(i, width) - eta(i, k);
    loss += errors(residual);
  }
  return loss;
}
