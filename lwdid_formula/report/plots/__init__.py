"""The figures. matplotlib is imported only when something is plotted."""
