! The tip deflection and the mass of a stepped cantilever with a load at its tip.
! It reads cards with fixed columns from standard input, and writes beam.out.
program beam
  implicit none
  integer, parameter :: dp = kind(1.0d0), slices = 200
  character(80) :: title
  integer :: steps, step, slice, out
  real(dp) :: load, modulus, density, span, stiffness, dx
  real(dp) :: x, slope, deflection, mass, left, right
  real(dp), allocatable :: length(:), width(:), height(:)

  read (*, '(a80)') title
  read (*, '(i5, 3e12.0)') steps, load, modulus, density
  allocate (length(steps), width(steps), height(steps))
  do step = 1, steps
    read (*, '(3f10.0)') length(step), width(step), height(step)
  end do
  if (any(height <= 0) .or. any(width <= 0)) error stop 'a section has no area'

  ! March from the clamp, integrating the curvature M / EI twice.
  span = sum(length)
  x = 0; slope = 0; deflection = 0
  do step = 1, steps
    stiffness = modulus * width(step) * height(step)**3 / 12
    dx = length(step) / slices
    do slice = 1, slices
      left = load * (span - x) / stiffness
      right = load * (span - x - dx) / stiffness
      deflection = deflection + slope * dx + (2 * left + right) * dx**2 / 6
      slope = slope + (left + right) * dx / 2
      x = x + dx
    end do
  end do
  mass = density * sum(length * width * height)

  open (newunit=out, file='beam.out', action='write')
  write (out, '(a)') trim(title)
  write (out, '(a, d22.14)') ' TIP DEFLECTION (MM)', deflection
  write (out, '(a, d22.14)') ' MASS (KG)          ', mass
  close (out)
end program beam
