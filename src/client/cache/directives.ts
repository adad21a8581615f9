/** Directives by their names in lower case. One with no argument has an empty one. */
export type Directives = ReadonlyMap<string, string>;

const NONE: Directives = new Map();
// A quoted argument is taken whole, so that a directive inside it is not one.
const DIRECTIVE = /([^\s,="]+)(?:=(?:"((?:[^"\\]|\\.)*)"?|([^,]*)))?|"(?:[^"\\]|\\.)*"?/g;

/** Reads a Cache-Control header. Of a repeated directive, the first counts, but a bare no-cache always does. */
export function parseDirectives(header: string | undefined): Directives {
  if (header === undefined) return NONE;
  const directives = new Map<string, string>();
  DIRECTIVE.lastIndex = 0;
  for (let found = DIRECTIVE.exec(header); found !== null; found = DIRECTIVE.exec(header)) {
    const name = found[1]?.toLowerCase();
    const argument = found[2] ?? found[3]?.trimEnd() ?? '';
    if (name !== undefined && (!directives.has(name) || (name === 'no-cache' && argument === '')))
      directives.set(name, argument);
  }
  return directives;
}

/** Reads delta-seconds as milliseconds. A sign or a fraction makes it invalid. */
export function parseSeconds(text: string | undefined): number | undefined {
  return text !== undefined && /^\d+$/.test(text) ? Math.min(Number(text), 2 ** 31) * 1000 : undefined;
}

/** Of a list the first member counts, and an invalid one is ignored (section 5.1). */
export function parseAge(header: string | undefined): number {
  return parseSeconds(header?.split(',', 1)[0]?.trim()) ?? 0;
}

/** The members of a header that lists names, in lower case. */
export function namesIn(header: string | undefined): string[] {
  return (
    header
      ?.toLowerCase()
      .split(/[\s,]+/)
      .filter(Boolean) ?? []
  );
}
