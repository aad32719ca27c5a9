package report

import (
	"fmt"
	"math"
	"slices"
	"strconv"
)

// A plot's frame within its picture, in the picture's units.
const (
	chartWidth, chartHeight = 360, 200
	left, right             = 46, 12
	top, bottom             = 8, 34
	// colours is the number of classes c0, c1 and so on in the style.
	colours = 5
)

// plot is a picture, ready for the page's template.
type plot struct {
	Title, XName   string
	Wide           bool
	Width, Height  float64
	XTicks, YTicks []tick
	Keys           []key
	Lines          []line
	Dots           []dot
	Bars           []bar
}

type (
	tick struct {
		At    float64
		Label string
	}
	key  struct{ Class, Name string }
	line struct{ Class, Points string }
	dot  struct {
		Class, Tip string
		X, Y       float64
	}
	bar struct {
		Class, Tip          string
		X, Y, Width, Height float64
	}
)

// Left, Right, Top and Bottom are the edges of the frame.
func (plot) Left() float64     { return left }
func (p plot) Right() float64  { return p.Width - right }
func (plot) Top() float64      { return top }
func (p plot) Bottom() float64 { return p.Height - bottom }

// axis is a range of values, and the marks along it.
type axis struct {
	name      string
	low, high float64
	marks     []mark
}

type mark struct {
	value float64
	label string
}

// covering returns an axis with round marks that has low, high and 0 on it.
func covering(name string, low, high float64) axis {
	const mostSteps = 5
	if low, high = min(low, 0), max(high, 0); low == high {
		high = 1
	}
	power := math.Pow(10, math.Floor(math.Log10((high-low)/mostSteps)))
	factors := []float64{1, 2, 5, 10, 20}
	step := power * factors[slices.IndexFunc(factors, func(f float64) bool { return f*power*mostSteps >= high-low })]
	first, last := math.Floor(low/step), math.Ceil(high/step)
	a := axis{name: name, low: first * step, high: last * step}
	for i := first; i <= last; i++ {
		a.marks = append(a.marks, mark{i * step, strconv.FormatFloat(i*step, 'f', -1, 32)})
	}
	return a
}

// place returns where a value lies between the two ends of the axis.
func (a axis) place(value, from, to float64) float64 {
	return round(from + (value-a.low)/(a.high-a.low)*(to-from))
}

func (a axis) ticks(from, to float64) (ticks []tick) {
	for _, m := range a.marks {
		ticks = append(ticks, tick{a.place(m.value, from, to), m.label})
	}
	return ticks
}

// round keeps a page of a thousand VMs small.
func round(v float64) float64 { return math.Round(v*100) / 100 }

type point = [2]float64

type curve struct {
	name       string
	line, dots []point
}

// chart draws curves over x, with a scale that fits them.
func chart(title string, x axis, curves []curve) plot {
	var low, high float64
	for _, c := range curves {
		for _, at := range slices.Concat(c.line, c.dots) {
			low, high = min(low, at[1]), max(high, at[1])
		}
	}
	y := covering("", low, high)
	p := plot{Title: title, XName: x.name, Width: chartWidth, Height: chartHeight}
	p.XTicks, p.YTicks = x.ticks(left, p.Right()), y.ticks(p.Bottom(), top)
	for i, c := range curves {
		l := line{Class: fmt.Sprint("c", i%colours)}
		for _, at := range c.line {
			l.Points += fmt.Sprintf("%v,%v ", x.place(at[0], left, p.Right()), y.place(at[1], p.Bottom(), top))
		}
		for _, at := range c.dots {
			p.Dots = append(p.Dots, dot{l.Class, c.name + ": " + number(at[1]), x.place(at[0], left, p.Right()), y.place(at[1], p.Bottom(), top)})
		}
		p.Lines, p.Keys = append(p.Lines, l), append(p.Keys, key{l.Class, c.name})
	}
	return p
}
