"""Plot chart nodes drawn with vtkChartXY, the class behind Slicer's plot view."""

import vtk

from Testing.host.views import capture, offscreen_window


def chart_image(chart_node, width, height):
    """RGB pixels of a chart, with row 0 at the bottom."""
    chart = vtk.vtkChartXY()
    for index in range(chart_node.GetNumberOfPlotSeriesNodes()):
        _add_series(chart, chart_node.GetNthPlotSeriesNode(index))
    chart.SetTitle(chart_node.GetTitle() or "" if chart_node.GetTitleVisibility() else "")
    chart.GetTitleProperties().SetFontSize(chart_node.GetTitleFontSize())
    chart.SetShowLegend(chart_node.GetLegendVisibility())
    chart.GetLegend().SetLabelSize(chart_node.GetLegendFontSize())
    for side, letter in ((vtk.vtkAxis.BOTTOM, "X"), (vtk.vtkAxis.LEFT, "Y")):
        axis = chart.GetAxis(side)
        axis.SetTitle(getattr(chart_node, f"Get{letter}AxisTitle")() or "")
        axis.GetTitleProperties().SetFontSize(chart_node.GetAxisTitleFontSize())
        axis.GetLabelProperties().SetFontSize(chart_node.GetAxisLabelFontSize())
        if not getattr(chart_node, f"Get{letter}AxisRangeAuto")():
            axis.SetBehavior(vtk.vtkAxis.FIXED)
            axis.SetRange(*getattr(chart_node, f"Get{letter}AxisRange")())
    actor = vtk.vtkContextActor()
    actor.GetScene().AddItem(chart)
    renderer = vtk.vtkRenderer()
    renderer.SetBackground(1, 1, 1)
    renderer.AddActor(actor)
    window = offscreen_window()
    window.AddRenderer(renderer)
    window.SetSize(width, height)
    pixels = capture(window)
    window.Finalize()
    return pixels


def _add_series(chart, series):
    table = series.GetTableNode() and series.GetTableNode().GetTable()
    x, y = series.GetXColumnName(), series.GetYColumnName()
    if table is None or table.GetColumnByName(y) is None:
        return
    bars = series.GetPlotType() in (series.PlotTypeBar, series.PlotTypeScatterBar)
    plot = chart.AddPlot(vtk.vtkChart.BAR if bars else vtk.vtkChart.LINE)
    plot.SetUseIndexForXSeries(not series.IsXColumnRequired())
    plot.SetInputData(table, x if series.IsXColumnRequired() else y, y)
    plot.SetLabel(series.GetName())
    plot.SetColorF(*series.GetColor())
    plot.SetWidth(series.GetLineWidth())
    plot.GetPen().SetOpacityF(series.GetOpacity())
    if not bars:
        # Slicer numbers its line and marker styles as VTK does.
        plot.GetPen().SetLineType(series.GetLineStyle())
        plot.SetMarkerStyle(series.GetMarkerStyle())
        plot.SetMarkerSize(series.GetMarkerSize())
