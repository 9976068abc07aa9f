! The yearly cost of an insulated hot-water main.
!
! Reads PIPE.DAT: a title card, then a card of five F10.4 fields with the length (m), the flow (kg/s),
! the temperature (C), the bore (m) and the thickness of the insulation (m). Writes PIPE.OUT.
program pipe
  implicit none
  double precision, parameter :: pi = acos(-1d0), density = 950d0, viscosity = 2.5d-4
  double precision, parameter :: conductivity = 0.04d0, film = 10d0, ambient = 10d0
  ! Dollars a year: for a watt of heat, a watt of pumping, a cubic metre of insulation and a square metre of wall.
  double precision, parameter :: heat_price = 0.35d0, power_price = 1.3d0, wool_price = 90d0, wall_price = 45d0
  character(len=72) :: title
  double precision :: length, flow, temperature, bore, thickness
  double precision :: speed, friction, drop, outer, loss, cost

  open (10, file='PIPE.DAT', status='old', action='read')
  read (10, '(A72)') title
  read (10, '(5F10.4)') length, flow, temperature, bore, thickness
  if (bore <= 0d0 .or. thickness < 0d0) error stop 'BORE MUST BE POSITIVE AND THICKNESS NOT NEGATIVE'

  speed = flow / (density * pi * bore**2 / 4)
  friction = 0.184d0 * (density * speed * bore / viscosity)**(-0.2d0)
  drop = friction * length / bore * density * speed**2 / 2
  outer = bore + 2 * thickness
  loss = length * (temperature - ambient) / (log(outer / bore) / (2 * pi * conductivity) + 1 / (film * pi * outer))
  cost = heat_price * loss + power_price * drop * flow / density &
         + length * pi * (wool_price * (outer**2 - bore**2) / 4 + wall_price * bore)

  open (11, file='PIPE.OUT', status='replace', action='write')
  write (11, '(1X, A)') trim(title)
  write (11, '(1X, A, D16.8)') 'PRESSURE DROP (BAR)', drop / 1d5
  write (11, '(1X, A, D16.8)') 'HEAT LOSS (KW)     ', loss / 1d3
  write (11, '(1X, A, D16.8)') 'YEARLY COST ($)    ', cost
end program pipe
