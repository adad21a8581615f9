/** RFC 6750 wants at least one parameter, and no error code when no token was sent. */
export const BEARER_CHALLENGE = 'Bearer realm="api"';

/** No scheme is registered for API keys. This one tells the caller which header to use. */
export function keyChallenge(header: string): string {
  return `ApiKey realm="api", header="${header}"`;
}
