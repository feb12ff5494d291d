package chart

import (
	"bytes"
	"image/color"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

const (
	Margin      vg.Length = 10  // around each part of a page
	LegendWidth vg.Length = 140 // kept free at its right
)

// The Okabe-Ito colours, which survive colour blindness. Markers differ too.
var (
	colours = []color.RGBA{
		{0x00, 0x72, 0xb2, 0xff}, {0xd5, 0x5e, 0x00, 0xff}, {0x00, 0x9e, 0x73, 0xff}, {0xe6, 0x9f, 0x00, 0xff},
		{0xcc, 0x79, 0xa7, 0xff}, {0x66, 0x66, 0x66, 0xff}, {0x56, 0xb4, 0xe9, 0xff},
	}
	markers = []draw.GlyphDrawer{
		draw.CircleGlyph{}, draw.SquareGlyph{}, draw.CrossGlyph{}, draw.TriangleGlyph{},
		draw.PlusGlyph{}, draw.RingGlyph{}, draw.PyramidGlyph{}, draw.BoxGlyph{},
	}
)

// Marker returns the look of the series with this index.
func Marker(series int, radius vg.Length) draw.GlyphStyle {
	return draw.GlyphStyle{Color: colours[series%len(colours)], Shape: markers[series%len(markers)], Radius: radius}
}

// NewPage is white, so that a chart can be read on a dark page.
func NewPage(width, height vg.Length) (*vgsvg.Canvas, draw.Canvas) {
	svg := vgsvg.New(width, height)
	page := draw.New(svg)
	page.SetColor(color.White)
	page.Fill(page.Path())
	return svg, page
}

// NewPlot has the common fonts and spacing.
func NewPlot(title, xLabel, yLabel string) *plot.Plot {
	p := plot.New()
	p.Title.Text, p.Title.Padding, p.Title.TextStyle.Font = Printable(title), 6, style(11).Font
	p.X.Label.Text, p.Y.Label.Text = Printable(xLabel), Printable(yLabel)
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Padding, axis.Tick.Length = 0, 4
		axis.Label.TextStyle.Font, axis.Tick.Label.Font, axis.Label.Padding = style(10).Font, style(9).Font, 4
	}
	return p
}

// NewLegend starts at the top left of its area.
func NewLegend() plot.Legend {
	legend := plot.NewLegend()
	legend.TextStyle, legend.Top, legend.Left, legend.Padding, legend.ThumbnailWidth = style(10), true, true, 5, 24
	return legend
}

// Encode returns the finished page.
func Encode(svg *vgsvg.Canvas) ([]byte, error) {
	var out bytes.Buffer
	if _, err := svg.WriteTo(&out); err != nil {
		return nil, err
	}
	// The text was measured in Liberation Sans; these have the same widths.
	return bytes.ReplaceAll(out.Bytes(), []byte("font-family:Liberation Sans;"),
		[]byte("font-family:Liberation Sans,Arial,Helvetica,sans-serif;")), nil
}
