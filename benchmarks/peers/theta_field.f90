! The theta field (cosine kernel, n = 2) as an AUTO-07p problem.
!
! The state is even about pi/2, so only the grid points from pi/2 to 3 pi/2 are kept: a ring of
! N points has ndim = N + 2. The unknowns are (Re z, Im z), point after point, and the
! parameters are (eta0, gamma, kappa, A).

subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  implicit none
  integer, parameter :: dp = kind(1d0)
  integer, intent(in) :: ndim, icp(*), ijac
  real(dp), intent(in) :: u(2, ndim/2), par(*)
  real(dp), intent(out) :: f(2, ndim/2)
  real(dp), intent(inout) :: dfdu(2, ndim/2, 2, ndim/2), dfdp(2, ndim/2, *)

  real(dp), parameter :: pi = acos(-1d0)
  complex(dp), parameter :: i = (0d0, 1d0)
  real(dp), dimension(ndim/2) :: sin_x, weight, pulse, coupling
  complex(dp), dimension(ndim/2) :: z, current, gain, rate
  real(dp) :: mean, sine, dpulse(2)
  complex(dp) :: local
  integer :: n, k, part

  n = ndim/2
  sin_x = [(cos(pi*k/(n - 1)), k = 0, n - 1)]
  ! Every point but the two ends stands for its mirror image too.
  weight = 1d0/(n - 1)
  weight([1, n]) = 0.5d0/(n - 1)

  z = cmplx(u(1, :), u(2, :), dp)
  pulse = 1 - 4*real(z)/3 + real(z*z)/3
  ! The kernel has rank two here, so the convolution is two sums.
  mean = sum(weight*pulse)
  sine = sum(weight*pulse*sin_x)
  current = par(1) + i*par(2) + par(3)*(mean + par(4)*sine*sin_x)
  gain = i*(1 + z)**2/2
  rate = gain*current - i*(1 - z)**2/2
  f = pairs(rate)
  if (ijac == 0) return

  do k = 1, n
    coupling = par(3)*weight(k)*(1 + par(4)*sin_x(k)*sin_x)
    dpulse = [2*u(1, k) - 4, -2*u(2, k)]/3
    do part = 1, 2
      dfdu(1, :, part, k) = real(gain)*coupling*dpulse(part)
      dfdu(2, :, part, k) = aimag(gain)*coupling*dpulse(part)
    end do
    local = i*(current(k)*(1 + z(k)) + 1 - z(k))
    dfdu(:, k, 1, k) = dfdu(:, k, 1, k) + [real(local), aimag(local)]
    dfdu(:, k, 2, k) = dfdu(:, k, 2, k) + [-aimag(local), real(local)]
  end do
  if (ijac == 1) return

  dfdp(:, :, 1) = pairs(gain)
  dfdp(:, :, 2) = pairs(i*gain)
  dfdp(:, :, 3) = pairs(gain*(mean + par(4)*sine*sin_x))
  dfdp(:, :, 4) = pairs(gain*par(3)*sine*sin_x)

contains

  pure function pairs(values)
    complex(dp), intent(in) :: values(:)
    real(dp) :: pairs(2, size(values))
    pairs(1, :) = real(values)
    pairs(2, :) = aimag(values)
  end function pairs

end subroutine func

! AUTO links against these. The starting orbit and the parameters come from its input files.

subroutine stpnt
end subroutine stpnt

subroutine bcnd
end subroutine bcnd

subroutine icnd
end subroutine icnd

subroutine fopt
end subroutine fopt

subroutine pvls
end subroutine pvls
