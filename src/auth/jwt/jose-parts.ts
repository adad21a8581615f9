// The only file that loads jose. The CommonJS build bundles jose into it, because jose has no such build of its own.

export { decodeProtectedHeader } from 'jose/decode/protected_header';
export * as errors from 'jose/errors';
export { createLocalJWKSet } from 'jose/jwks/local';
export { jwtVerify } from 'jose/jwt/verify';
