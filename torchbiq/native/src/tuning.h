// The tuned numbers that the kernels share with their twins in torch.
//
// torchbiq/_tuning.py reads this file, and spells `kMaxStep` as `tuning.MAX_STEP`. So each is a plain literal, on a
// line of its own. Tensors have been scaled to entries of size one, and a "rounding" is the precision's epsilon.
#pragma once

namespace torchbiq::tuning {

// A proof allows several times the rounding that `verify` does, so that it passes on another machine too. No other
// number here enters a proof.
constexpr int kSafety = 4;
constexpr int kEigenvalueSafety = 8;  // LAPACK's eigenvalues err too, and its bound for them has an unstated constant

// A bracket is worked to this much of its width, so that rounding cannot leave it just open.
constexpr double kNearlyAll = 0.999;

// Every local search.
constexpr double kArmijo = 1e-3;         // the fraction of the predicted decrease that a step must bring
constexpr int kNoiseRoundings = 8;       // of a value's terms: its noise, within which two values tie
constexpr int kZeroNoises = 4;           // a value this small is 0, and has no relative accuracy
constexpr int kLeastResidualNoises = 8;  // no relative tolerance asks for less, since rounding would decide
constexpr int kWayLeft = 2;              // the distance that a run is taken to have left: a sphere's diameter
constexpr int kLongestStepOnSphere = 2;  // Cayley's retraction turns it into a right angle
constexpr double kSignTie = 1e-4;        // components this close tie, so that rounding cannot flip a symmetric vector

// L-BFGS.
constexpr double kFirstStep = 0.5;         // its length, when no curvature is known yet
constexpr double kLeastPairCosine = 1e-7;  // between a move and its change of gradient; float32 resolves no less
constexpr int kGammaGrowth = 2;            // after a step that met no positive curvature, the next can be longer
constexpr int kScreenHistory = 4;          // pairs; screening only ranks the starts, so cheap steps pay
constexpr double kScreenFloor = 4e-6;      // what float32 leaves of a residual, as a fraction of a large value

// Damped Newton steps. A step along a curved valley climbs its wall a little, and the next one comes down. So a trial
// need only stay under a ceiling (Zhang and Hager, 2004).
constexpr double kCeilingMemory = 0.85;    // the fraction of its height above each new value that the ceiling keeps
constexpr int kFirstCeilingDivisor = 100;  // it begins this small a part of the residual above the start
constexpr double kDampingDecay = 0.4;      // after an accepted step
constexpr double kDampingGrowth = 8;       // after a rejected one, steeply, since each try costs a factorisation
constexpr double kLeastDamping = 0.5;      // in residuals; some must stay, where the minimisers form a continuum
constexpr double kMostDamping = 1e16;      // the step is then lost in rounding
constexpr int kHessianRoundings = 2;       // of the Hessian's norm: the least noise of a small sum of large terms
constexpr int kFinalNoises = 4;            // a residual this small needs no step past the tolerance

// The grid of tensors up to 3 × 3. Fewer directions miss narrow basins, and more cost time.
constexpr int kCircleDirections = 24;
constexpr int kSphereDirections = 72;
constexpr int kFineGridFactor = 2;  // the scan in float64 has this many times the directions of that in float32
constexpr int kCircleNeighbours = 2;
constexpr int kSphereNeighbours = 4;
constexpr double kGridOffset = 0.4;  // of a spacing; it keeps every direction off the axes of symmetry
constexpr int kFlatRoundings = 64;   // a landscape that varies less than this needs just one start

// A lowest value between these is too small for float32 to rank the basins, and gets the fine scan.
constexpr double kFineScanAbove = -0.003;
constexpr double kFineScanBelow = 0.008;

// Beside a lowest value between these, even near ties between minima matter.
constexpr double kNearZeroAbove = -0.05;
constexpr double kNearZeroBelow = 0.08;

// A low point of the grid is followed if it would get below the lowest by this fraction of its rise to a neighbour.
constexpr double kBasinDepth = 0.7;
constexpr double kValleyDepth = 0.3;  // if its farthest neighbour undercuts it: two minima can share a valley
constexpr double kNearZeroDepth = 2.0;

// 2 cos(acos(t)/3) is 1 + c1 s + c2 s² + c3 s³ + c4 s⁴ to within 3e-5, with s = √(1 + t).
constexpr double kCosine1 = 0.815964;
constexpr double kCosine2 = -0.107118;
constexpr double kCosine3 = 0.027735;
constexpr double kCosine4 = -0.004544;

// Newton's method from that grid.
constexpr int kSmallNoiseRoundings = 16;   // the error of an eigenvalue in closed form
constexpr double kSmallZero = 1e-48;       // an eigenvalue below this is the floor that its closed form divides by
constexpr double kSmallMaxStep = 0.4;      // about radians; a longer step may leave the start's basin
constexpr double kSmallStepCut = 0.25;     // what is left of a rejected step
constexpr int kForecastSafety = 16;        // a run is dropped on its forecast, and Newton's is low near a flat minimum
constexpr double kGainWorthHaving = 1e-7;  // a run that may gain this much goes on, however loose the tolerance

// A run has reached a minimum, not a saddle, if its curvature is no further below 0 than its own error explains.
constexpr double kSaddleTolerances = 1e3;
constexpr double kLeastSaddleCurvature = 1e-12;
constexpr double kMostSaddleCurvature = 1e-7;
constexpr int kSaddleResiduals = 4;

// The minimum of a sextic on the sphere.
constexpr int kSexticIterations = 100;         // only a degenerate minimum takes more than a few
constexpr double kSexticMaxStep = 0.3;         // in radians: about a third of a sextic's shortest wave
constexpr int kSexticConvergedRoundings = 16;  // a predicted decrease that cannot be told from rounding
constexpr int kSexticClimbRoundings = 64;      // a rise that rounding explains
constexpr int kSexticConstantRoundings = 256;  // a sextic that varies less is a constant, as an isotropic solid's is
constexpr double kSexticFlatRoundings = 1e3;   // the least curvature that a step assumes
constexpr int kSexticUndampedSlopes = 4;       // a curvature of this many slopes keeps the step short by itself
constexpr double kSexticLastStep = 1e-6;       // a step too small to check still sharpens the point, if this short
constexpr double kSexticTie = 1e-12;           // of minima this close the first wins, so that neighbours agree

}  // namespace torchbiq::tuning
