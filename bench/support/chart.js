const [WIDTH, HEIGHT, LEFT, BOTTOM, TOP, RIGHT] = [640, 320, 50, 45, 35, 100];
const COLOURS = ['#12805c', '#cf2f3f'];

/** An SVG with one line for each series of `[x, y]` points. Both axes start at 0. */
export function drawLines(series, labels, [maxX, maxY]) {
  const x = (value) => Math.round(LEFT + (value / maxX) * (WIDTH - LEFT - RIGHT));
  const y = (value) => Math.round(HEIGHT - BOTTOM - (value / maxY) * (HEIGHT - BOTTOM - TOP));
  const text = (left, top, words, more = '') => `<text x="${left}" y="${top}" ${more}>${words}</text>`;
  const steps = (max, count) => Array.from({ length: count + 1 }, (_, index) => (index * max) / count);
  const parts = [
    `<title>${labels.y}, against ${labels.x}</title><rect width="100%" height="100%" fill="#fff"/>`,
    ...steps(maxY, 5).map(
      (value) =>
        `<path d="M${x(0)} ${y(value)}H${x(maxX)}" stroke="#dfe2e8"/>${text(LEFT - 8, y(value) + 4, value, 'text-anchor="end"')}`,
    ),
    ...steps(maxX, 4).map((value) => text(x(value), y(0) + 18, value, 'text-anchor="middle"')),
    text(x(maxX / 2), HEIGHT - 8, labels.x, 'text-anchor="middle"'),
    text(14, 18, labels.y),
    ...Object.entries(series).map(([name, points], index) => {
      const line = `<polyline points="${points.map(([a, b]) => `${x(a)},${y(b)}`).join(' ')}" fill="none" stroke="${COLOURS[index]}" stroke-width="2.5"/>`;
      return line + text(x(maxX) + 8, y(points.at(-1)[1]) + 4, name, `fill="${COLOURS[index]}"`);
    }),
  ];
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" width="${WIDTH}" font-family="sans-serif" font-size="13" fill="#444">\n${parts.join('\n')}\n</svg>\n`;
}
