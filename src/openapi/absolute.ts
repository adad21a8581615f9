/** A reference as a whole URL. One that cannot be read against its base stays as it is. */
export function absolute(reference: string, base: string): string {
  if (reference.startsWith('#')) return base + reference;
  return URL.canParse(reference, base) ? new URL(reference, base).href : reference;
}
