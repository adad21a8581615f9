/** Every value of one cookie in a Cookie header, without its quotes. Percent-escapes are left as they are. */
export function cookieValues(header: string | undefined, name: string): string[] {
  return cookiePairs(header).flatMap(([sent, value]) => (sent === name ? value : []));
}

export function cookiePairs(header = ''): [name: string, value: string][] {
  return header.split(';').flatMap((pair) => {
    const equals = pair.indexOf('=');
    if (equals === -1) return [];
    return [
      [
        pair.slice(0, equals).trim(),
        pair
          .slice(equals + 1)
          .trim()
          .replace(/^"(.*)"$/, '$1'),
      ] as [string, string],
    ];
  });
}
