// One dense tensor, evaluated at a point in each lane: the `Kernel` of forms/kernel.py.
//
// Both kinds are `pack(x, x)ᵀ matrix features`, with x the longer vector. The features are `pack(y, y)` for a
// biquadratic tensor, and the monomials of degree d - 2 in x for a symmetric one.
#pragma once

#include "dense.h"
#include "shape.h"

namespace torchbiq {

// Makes `vector` tangent at `point`.
template <class Shape, class V> void project(const Shape& shape, const V* point, V* vector) {
  TORCHBIQ_UNROLL_ON_GPU(2)
  for (Index sphere = 0; sphere < shape.spheres(); ++sphere) {
    const Index at = shape.begin(sphere);
    const Index length = shape.length(sphere);
    add_multiple(vector + at, -dot(point + at, vector + at, length), point + at, length);
  }
}

// Cayley's move from `point` along `factor * step`.
template <class Shape, class V> void retract(const Shape& shape, const V* point, V factor, const V* step, V* moved) {
  TORCHBIQ_UNROLL_ON_GPU(2)
  for (Index sphere = 0; sphere < shape.spheres(); ++sphere) {
    const Index at = shape.begin(sphere);
    const Index length = shape.length(sphere);
    const V kept = 1 - factor * factor * dot(step + at, step + at, length) / 4;
    for (Index i = at; i < at + length; ++i) moved[i] = kept * point[i] + factor * step[i];
    const V inverse = rsqrt(dot(moved + at, moved + at, length));
    for (Index i = at; i < at + length; ++i) moved[i] *= inverse;
  }
}

// A point with the loss that solvers minimise, and its gradient on the spheres.
template <class V, Index kSize> struct Evaluated {
  V value{}, residual{};
  Buffer<V, kSize> point, gradient;

  explicit Evaluated(Index size) : point(size), gradient(size) {}

  // The difference below which two values cannot be told apart. The Euclidean gradient is within three values of the
  // residual, which gives the size of the terms.
  [[nodiscard]] V noise() const {
    const V terms = max(4 * abs(value) + residual, splat<V>(1));
    return tuning::kNoiseRoundings * kEps<V> * terms;
  }

  void take(Mask<V> mask, const Evaluated& other) {
    value = mask ? other.value : value;
    residual = mask ? other.residual : residual;
    for (std::size_t i = 0; i < point.size(); ++i) {
      point[i] = mask ? other.point[i] : point[i];
      gradient[i] = mask ? other.gradient[i] : gradient[i];
    }
  }
};

// Armijo's test against `ceiling`. Where the change drowns in rounding, the slopes at the step's ends give it.
template <class V> Mask<V> armijo_condition(V ceiling, V value, V slope, V trial_slope, V noise) {
  const V change = abs(value - ceiling) <= noise ? (slope + trial_slope) / 2 : value - ceiling;
  return change <= splat<V>(tuning::kArmijo) * slope;
}

template <class V, class Shape> class Polynomial {
 public:
  explicit Polynomial(const Shape& shape)
      : shape_(shape), squares_(rows()), on_x_(rows()), features_(shape.columns), on_y_(shape.columns) {}

  // The count of numbers that `arrange` writes, or leaves at 0.
  [[nodiscard]] Index arranged_size() const { return rows() * shape_.columns; }

  // Takes a tensor (triangle(m), columns), and stores kRows rows at a time in the order in which they are read.
  // For a single lane that is the order which they have.
  void arrange(const double* matrix, Scalar<V>* arranged) const {
    for (Index r = 0; r < triangle(shape_.m); ++r) {
      Scalar<V>* row = arranged + slot(r, 0);
      for (Index c = 0; c < shape_.columns; ++c)
        row[c * kRows] = static_cast<Scalar<V>>(matrix[r * shape_.columns + c]);
    }
  }

  void use(const Scalar<V>* arranged) { matrix_ = arranged; }

  // f over the loss.
  [[nodiscard]] Scalar<V> per_loss() const { return static_cast<Scalar<V>>(shape_.n > 0 ? 2 : shape_.degree); }

  void evaluate(Evaluated<V, Shape::kSize>& at) {
    const V* point = at.point.data();
    V* gradient = at.gradient.data();
    contract_at(point);
    multiply<Shape::kM>(on_x_.data(), point, shape_.m, gradient);
    multiply<Shape::kN>(on_y_.data(), point + shape_.m, shape_.n, gradient + shape_.m);
    at.value = dot(point, gradient, shape_.m) / per_loss();
    project(shape_, point, gradient);
    at.residual = sqrt(dot(gradient, gradient, shape_.size()));
  }

  // The Euclidean Hessian of the loss, (size, size).
  void hessian(const V* point, V* out) {
    const Index m = shape_.m;
    const Index n = shape_.n;
    const Index size = m + n;
    contract_at(point);
    TORCHBIQ_LOOP_ON_GPU
    for (Index e = 0; e < size * size; ++e) out[e] = V{};
    TORCHBIQ_LOOP_ON_GPU
    for (Index i = 0, r = 0; i < m; ++i) {
      TORCHBIQ_LOOP_ON_GPU
      for (Index k = i; k < m; ++k, ++r) {
        out[i * size + k] = out[k * size + i] = (per_loss() - 1) * on_x_[r];
        TORCHBIQ_LOOP_ON_GPU
        for (Index j = 0; j < n; ++j) {
          V sum{};
          for (Index l = 0; l < n; ++l) sum += matrix_[slot(r, place(n, j, l))] * point[m + l];
          out[i * size + m + j] += 2 * sum * point[k];
          if (i != k) out[k * size + m + j] += 2 * sum * point[i];
        }
      }
    }
    TORCHBIQ_LOOP_ON_GPU
    for (Index j = 0; j < n; ++j) {
      for (Index i = 0; i < m; ++i) out[(m + j) * size + i] = out[i * size + m + j];
      for (Index l = 0; l < n; ++l) out[(m + j) * size + m + l] = on_y_[place(n, j, l)];
    }
  }

  // In the lanes of `mask`, moves one sphere's vector to its exact minimum, if f is quadratic in it.
  void eliminate(V* point, Index sphere, Mask<V> mask) {
    if (shape_.n == 0 || bits(mask) == 0) return;
    contract_at(point);
    const Index size = shape_.length(sphere);
    Buffer<V, Shape::kM * Shape::kM> square(size * size);
    Buffer<V, Shape::kM * Shape::kM> lowest(size * size);
    const V* packed = sphere == 0 ? on_x_.data() : on_y_.data();
    TORCHBIQ_LOOP_ON_GPU
    for (Index e = 0; e < size * size; ++e) square[e] = packed[place(size, e / size, e % size)];
    lowest_eigenvector(square.data(), size, lowest.data());
    V* own = point + shape_.begin(sphere);
    const V factor = with_sign_of(1 / sqrt(dot(lowest.data(), lowest.data(), size)), dot(lowest.data(), own, size));
    for (Index i = 0; i < size; ++i) own[i] = mask ? factor * lowest[i] : own[i];
  }

 private:
  static constexpr Index kVectorRows = sizeof(V) == 64 ? 8 : 5;  // twice this many vectors stay in registers
  static constexpr Index kRows = kLanes<V> > 1 ? kVectorRows : 1;
  static constexpr Index kRowCapacity = (triangle(Shape::kM) + kRows - 1) / kRows * kRows;
  // A start of the screening fits in a GPU's registers. One of the polishing has a Hessian, and does not.
  static constexpr bool kInRegisters = kIsSingle<V>;

  [[nodiscard]] Index rows() const { return (triangle(shape_.m) + kRows - 1) / kRows * kRows; }
  [[nodiscard]] Index slot(Index r, Index c) const { return (r / kRows * shape_.columns + c) * kRows + r % kRows; }

  // In these two, `kSize` is `size` where that is known when compiling.
  template <Index kSize> static void pack_square(const V* a, Index size, V* packed) {
    TORCHBIQ_UNROLL_ON_GPU(kInRegisters ? kSize : 1)
    for (Index i = 0; i < size; ++i) {
      *packed++ = a[i] * a[i];
      for (Index k = i + 1; k < size; ++k) *packed++ = (a[i] + a[i]) * a[k];
    }
  }

  template <Index kSize> static void multiply(const V* packed, const V* a, Index size, V* image) {
    for (Index i = 0; i < size; ++i) image[i] = V{};
    TORCHBIQ_UNROLL_ON_GPU(kInRegisters ? kSize : 1)
    for (Index i = 0; i < size; ++i) {
      const V own = a[i];
      V sum = image[i] + *packed++ * own;
      for (Index k = i + 1; k < size; ++k, ++packed) {
        sum += *packed * a[k];
        image[k] += *packed * own;
      }
      image[i] = sum;
    }
  }

  // The upper triangles of C(y) and D(x), or of T xᵈ⁻².
  void contract_at(const V* point) {
    if (shape_.n > 0) {
      pack_square<Shape::kM>(point, shape_.m, squares_.data());
      pack_square<Shape::kN>(point + shape_.m, shape_.n, features_.data());
      products<true>();
    } else if constexpr (!Shape::kIsFixed) {
      for (Index c = 0; c < shape_.columns; ++c) {
        features_[c] = splat<V>(1);
        for (Index d = 0; d < shape_.degree - 2; ++d) features_[c] *= point[shape_.factors[d * shape_.columns + c]];
      }
      products<false>();
    }
  }

  // The hot loop. Each entry is loaded once for the product with the matrix and that with its transpose.
  template <bool kBothSides> void products() {
    const Scalar<V>* entry = matrix_;
    keep_in_memory(entry);  // or all of it is read before the first step, and spills
    const V* features = features_.data();
    V* on_y = on_y_.data();
    const Index rows = this->rows();
    const Index columns = shape_.columns;
    for (V& sum : on_y_) sum = V{};
    TORCHBIQ_UNROLL_ON_GPU(kInRegisters ? kRowCapacity : 1)
    for (Index first = 0; first < rows; first += kRows) {
      std::array<V, kRows> sums{};
      std::array<V, kRows> squares;
      for (Index r = 0; r < kRows; ++r) squares[r] = squares_[first + r];
      TORCHBIQ_UNROLL_ON_GPU(triangle(Shape::kN))
      for (Index c = 0; c < columns; ++c, entry += kRows) {
        const V feature = features[c];
        V column = on_y[c];
        for (Index r = 0; r < kRows; ++r) {
          sums[r] += entry[r] * feature;
          column += entry[r] * squares[r];
        }
        if constexpr (kBothSides) on_y[c] = column;
      }
      for (Index r = 0; r < kRows; ++r) on_x_[first + r] = sums[r];
    }
  }

  Shape shape_;
  const Scalar<V>* matrix_ = nullptr;
  Buffer<V, kRowCapacity> squares_;  // pack(x, x)
  Buffer<V, kRowCapacity> on_x_;     // C(y)
  Buffer<V, triangle(Shape::kN)> features_;
  Buffer<V, triangle(Shape::kN)> on_y_;  // D(x)
};

// The starts of one problem, and how far to follow them.
struct Starts {
  const double* points;  // (count, size)
  Index count;
  Index first_run;    // where their outcomes go
  Index first_place;  // among all the starts of their problem
  double tolerance, max_iter;
  bool give_up;  // on runs that are clearly beaten

  // Lanes beyond the last start repeat it, so that they hold no garbage.
  [[nodiscard]] const double* point(Index start, Index size) const {
    return points + (start < count ? start : count - 1) * size;
  }
};

// Were the loss convex, a run could gain at most its gradient times the way left to go.
template <class V, Index kSize> Mask<V> is_beaten(const Evaluated<V, kSize>& run, Mask<V> active, Scalar<V>& leader) {
  for_each_lane(bits(active & (run.value < leader)), [&](Index lane) {
    if (run.value[lane] < leader) leader = run.value[lane];
  });
  return run.value - tuning::kWayLeft * run.residual > leader;
}

}  // namespace torchbiq
