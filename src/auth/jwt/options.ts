import { type Clock, wallClock } from '../../core/clock.js';
import { is, optionError, type Rule, type Rules, rule, secret } from '../../core/options.js';
import { Jwks } from './jwks.js';
import {
  FixedKeys,
  type KeySource,
  PUBLIC_KEY_ALGORITHMS,
  type PublicKey,
  readPublicKey,
  readSecret,
  type Secret,
} from './keys.js';

export interface JwtOptions {
  /** A shared secret of at least 32 bytes, or several while one replaces another. */
  secret?: Secret | readonly Secret[];
  /** A public key, or several. */
  key?: PublicKey | readonly PublicKey[];
  /** Where the identity provider publishes its keys. */
  jwksUri?: string | URL;
  /** The `iss` that a token must have. With `jwksUri` it is required; `false` turns the check off. */
  issuer?: string | readonly string[] | false;
  /** The `aud` that a token must have. With `jwksUri` it is required; `false` turns the check off. */
  audience?: string | readonly string[] | false;
  /** @default HS256 for a secret, the usual one for a key, and every public-key algorithm for `jwksUri` */
  algorithms?: readonly string[];
  /** @default ['exp'] */
  requiredClaims?: readonly string[];
  /**
   * How far the issuer's clock may be from ours.
   * @default 0
   */
  clockToleranceMs?: number;
  /**
   * How many verified tokens are remembered, by their hash. 0 verifies every request afresh.
   * @default 10_000
   */
  cacheSize?: number;
  /**
   * How long fetched keys are used before they are fetched again, and so how long a withdrawn key lasts.
   * @default 600_000
   */
  jwksMaxAgeMs?: number;
  /**
   * How much longer the last good keys are used while the provider is down.
   * @default 3_600_000
   */
  jwksGraceMs?: number;
  /**
   * The least time between two fetches.
   * @default 5000
   */
  jwksCooldownMs?: number;
  /**
   * The limit on fetching the keys, and on `toTenant`.
   * @default 3000
   */
  timeoutMs?: number;
  /** @default the system's clock */
  clock?: Clock;
}

export interface JwtSettings {
  readonly source: KeySource;
  readonly algorithms: string[];
  readonly issuer: string[] | undefined;
  readonly audience: string[] | undefined;
  readonly requiredClaims: string[];
  readonly clockToleranceMs: number;
  readonly cacheSize: number;
  readonly timeoutMs: number;
  readonly clock: Clock;
}

const oneOrMore = (item: Rule) =>
  rule(
    `${item.expects}, or an array of those`,
    (value) => [value].flat().length > 0 && [value].flat().every(item.test),
  );
const bytes = rule('bytes', (value) => value instanceof Uint8Array);
const expected = is.either(oneOrMore(is.text), is.oneOf(false));

export const JWT_RULES: Rules<JwtOptions> = {
  secret: secret(oneOrMore(is.either(is.text, bytes))),
  key: secret(oneOrMore(is.either(is.text, is.object))),
  // fetch refuses a user name or a password, and quotes the whole URL in saying so.
  jwksUri: secret(
    rule(
      'an http or https URL with no user name or password',
      (value) => URL.canParse(`${value}`) && /^https?:\/\/[^/@]+(?:\/|$)/i.test(`${value}`),
    ),
  ),
  issuer: expected,
  audience: expected,
  algorithms: rule('an array of one or more algorithm names', (value) => Array.isArray(value) && value.length > 0),
  requiredClaims: is.listOf(is.text),
  clockToleranceMs: is.durationOrZero,
  cacheSize: is.integer(0),
  jwksMaxAgeMs: is.duration,
  jwksGraceMs: is.durationOrZero,
  jwksCooldownMs: is.durationOrZero,
  timeoutMs: is.timeout,
  clock: is.clock,
};

export function resolveJwtOptions(options: JwtOptions): JwtSettings {
  const { timeoutMs = 3000, clock = wallClock } = options;
  if ([options.secret, options.key, options.jwksUri].filter((each) => each !== undefined).length !== 1) {
    throw optionError('jwtAuth', 'give exactly one of secret, key and jwksUri. Is an environment variable unset?');
  }
  const source = fixedKeys(options) ?? publishedKeys(options, timeoutMs, clock);
  const possible = source instanceof FixedKeys ? source.possibleAlgorithms : PUBLIC_KEY_ALGORITHMS;
  const algorithms = [...(options.algorithms ?? (source instanceof FixedKeys ? source.defaultAlgorithms : possible))];
  const unusable = algorithms.find((algorithm) => !possible.includes(algorithm));
  if (unusable !== undefined) {
    throw optionError('jwtAuth', `algorithms has ${unusable}, but these keys can check only ${possible.join(', ')}.`);
  }
  return {
    source,
    algorithms,
    issuer: options.issuer ? [options.issuer].flat() : undefined,
    audience: options.audience ? [options.audience].flat() : undefined,
    requiredClaims: [...(options.requiredClaims ?? ['exp'])],
    clockToleranceMs: options.clockToleranceMs ?? 0,
    cacheSize: options.cacheSize ?? 10_000,
    timeoutMs,
    clock,
  };
}

function fixedKeys({ secret, key }: JwtOptions): FixedKeys | undefined {
  if (secret !== undefined) return new FixedKeys(([secret].flat() as Secret[]).map(readSecret));
  return key === undefined ? undefined : new FixedKeys(([key].flat() as PublicKey[]).map(readPublicKey));
}

function publishedKeys(options: JwtOptions, timeoutMs: number, clock: Clock): Jwks {
  for (const name of ['issuer', 'audience'] as const) {
    if (options[name] !== undefined) continue;
    throw optionError('jwtAuth', `${name} is required with jwksUri, since a provider signs tokens for other apps too.`);
  }
  const {
    jwksMaxAgeMs: maxAgeMs = 600_000,
    jwksGraceMs: graceMs = 3_600_000,
    jwksCooldownMs: cooldownMs = 5000,
  } = options;
  return new Jwks(new URL(`${options.jwksUri}`), { maxAgeMs, graceMs, cooldownMs, timeoutMs, clock });
}
