// Solves range networks with Ceres, one after another, for ceres_peer.py.
//
//   ceres_driver                                      prints the version and the BLAS in use
//   ceres_driver LINEAR STRATEGY CAP TOLERANCE CAUCHY
//
// In, as doubles: n, k, m, d; the start and the anchors (n + k, d); the links (m, 4) as i, j,
// range, sigma. Out, as doubles: the CPU seconds of ceres::Solve, the peak memory in MB, and the
// positions (n, d).

#include <ceres/ceres.h>
#include <dlfcn.h>

#include <cstdio>
#include <ctime>
#include <fstream>
#include <string>
#include <vector>

namespace {

// The residual in sigmas, and its gradient with respect to the first point.
template <int D>
double Misfit(const double* a, const double* b, double range, double weight, double* gradient) {
  double square = 1e-300;
  for (int k = 0; k < D; ++k) square += (a[k] - b[k]) * (a[k] - b[k]);
  const double length = std::sqrt(square), scale = weight / length;
  for (int k = 0; k < D; ++k) gradient[k] = scale * (a[k] - b[k]);
  return weight * (length - range);
}

// A range to the fixed point `anchor`, or with Ends = {D} to another sensor.
template <int D, int... Ends>
class Range final : public ceres::SizedCostFunction<1, D, Ends...> {
 public:
  Range(double range, double sigma, const double* anchor)
      : range_(range), weight_(1.0 / sigma), anchor_(anchor) {}

  bool Evaluate(double const* const* points, double* residual, double** jacobians) const override {
    constexpr int kFree = 1 + sizeof...(Ends);
    double gradient[D];
    *residual = Misfit<D>(points[0], kFree == 2 ? points[1] : anchor_, range_, weight_, gradient);
    for (int end = 0; jacobians && end < kFree; ++end)
      for (int k = 0; jacobians[end] && k < D; ++k)
        jacobians[end][k] = end ? -gradient[k] : gradient[k];
    return true;
  }

 private:
  const double range_, weight_, *anchor_;
};

template <int D>
void AddLinks(int n, const std::vector<double>& links, double* points, ceres::LossFunction* loss,
              ceres::Problem* problem) {
  for (size_t row = 0; row < links.size(); row += 4) {
    const int i = links[row], j = links[row + 1];
    const double range = links[row + 2], sigma = links[row + 3];
    double *a = points + D * i, *b = points + D * j;
    if (j < n)
      problem->AddResidualBlock(new Range<D, D>(range, sigma, nullptr), loss, a, b);
    else
      problem->AddResidualBlock(new Range<D>(range, sigma, b), loss, a);
  }
}

ceres::Solver::Options ReadOptions(char** argv) {
  const std::string linear = argv[1], strategy = argv[2];
  ceres::Solver::Options options;
  options.linear_solver_type = linear == "dense"  ? ceres::DENSE_NORMAL_CHOLESKY
                               : linear == "cgnr" ? ceres::CGNR
                                                  : ceres::SPARSE_NORMAL_CHOLESKY;
  options.sparse_linear_algebra_library_type =
      linear == "eigen" ? ceres::EIGEN_SPARSE : ceres::SUITE_SPARSE;
  options.dense_linear_algebra_library_type = ceres::LAPACK;
  if (strategy == "dogleg") options.trust_region_strategy_type = ceres::DOGLEG;
  if (strategy == "lm-wide") options.initial_trust_region_radius = 1e8;
  options.use_nonmonotonic_steps = strategy != "lm";
  options.jacobi_scaling = strategy == "lm";
  options.max_num_iterations = std::stoi(argv[3]);
  options.function_tolerance = std::stod(argv[4]);
  options.logging_type = ceres::SILENT;
  options.num_threads = 1;
  return options;
}

bool Read(std::vector<double>* values, size_t count) {
  values->resize(count);
  return std::fread(values->data(), sizeof(double), count, stdin) == count;
}

double CpuSeconds() {
  timespec now;
  clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

double PeakMegabytes() {
  std::ifstream status("/proc/self/status");
  for (std::string line; std::getline(status, line);)
    if (line.rfind("VmHWM:", 0) == 0) return std::stod(line.substr(6)) / 1024;
  return 0;
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 6) {
    const auto blas = reinterpret_cast<char* (*)()>(dlsym(RTLD_DEFAULT, "openblas_get_config"));
    std::printf("Ceres %s on %s\n", CERES_VERSION_STRING, blas ? blas() : "another BLAS");
    return 0;
  }
  const ceres::Solver::Options options = ReadOptions(argv);
  const double cauchy = std::stod(argv[5]);
  std::vector<double> sizes, points, links;
  while (Read(&sizes, 4)) {
    const int n = sizes[0], k = sizes[1], m = sizes[2], d = sizes[3];
    if (!Read(&points, (n + k) * d) || !Read(&links, 4 * m)) return 1;
    ceres::Problem problem;
    ceres::LossFunction* loss = cauchy > 0 ? new ceres::CauchyLoss(cauchy) : nullptr;
    (d == 2 ? AddLinks<2> : AddLinks<3>)(n, links, points.data(), loss, &problem);
    ceres::Solver::Summary summary;
    const double began = CpuSeconds();
    ceres::Solve(options, &problem, &summary);
    const double figures[] = {CpuSeconds() - began, PeakMegabytes()};
    std::fwrite(figures, sizeof(double), 2, stdout);
    std::fwrite(points.data(), sizeof(double), n * d, stdout);
    std::fflush(stdout);
  }
  return 0;
}
