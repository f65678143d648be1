"""The ratios as a bar chart in SVG, each beside Dovecot's 1 and its target."""

from html import escape

_LEFT, _WIDTH, _ROW = 380, 300, 26


def _panel(title, results, top, most):
    def x(value):
        return round(_LEFT + _WIDTH * min(value / most, 1))

    yield f'<text x="10" y="{top + 16}" font-weight="bold">{escape(title)}</text>'
    for number, (name, (ratio, target)) in enumerate(results.items(), 1):
        y = top + number * _ROW
        yield f'<text x="10" y="{y + 15}">{escape(name)}</text>'
        size = f'width="{x(ratio) - _LEFT}" height="18"'
        yield f'<rect x="{_LEFT}" y="{y + 2}" {size} fill="#4a86c5"/>'
        label = f"{ratio:.2g}" + (f" (target {target})" if target else "")
        yield f'<text x="{_LEFT + _WIDTH + 10}" y="{y + 15}">{label}</text>'
    bottom = top + (len(results) + 1) * _ROW
    yield f'<path d="M{x(1)} {top + _ROW - 4}V{bottom}" stroke="#222" stroke-dasharray="4 3"/>'
    yield f'<text x="{x(1)}" y="{top + 16}" text-anchor="middle">Dovecot</text>'


def svg(speed, disk):
    below = (len(speed) + 2) * _ROW
    height = below + (len(disk) + 1) * _ROW + 10
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="810" height="{height}" '
        'font-family="sans-serif" font-size="13" fill="#222">',
        '<rect width="100%" height="100%" fill="white"/>',
        *_panel("Speed: longer is better (bars end at 4)", speed, 0, 4),
        *_panel("Disk: shorter is better", disk, below, 1.1),
    ]
    return "\n".join([*lines, "</svg>\n"])
