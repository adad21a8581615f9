export { CachedKeyStore, type KeyCacheOptions } from './auth/cached-key-store.js';
export { hashKey } from './auth/key-format.js';
export {
  type ImportOptions,
  type IssuedKey,
  type IssueOptions,
  importKey,
  issueKey,
  type RotateOptions,
  revokeKey,
  rotateKey,
} from './auth/key-lifecycle.js';
export type { ApiKey, KeyRecord } from './auth/key-record.js';
export type { KeyChanges, KeyLookup, KeyPage, KeyQuery, KeyRow, KeyStore } from './auth/key-store.js';
export { MemoryKeyStore } from './auth/memory-key-store.js';
export { hasPermission } from './auth/permissions.js';
export type { TenantInit } from './auth/tenant.js';
export type { Clock } from './core/clock.js';
export { currentDeadline, currentRequestId, currentTenant, type Tenant } from './core/context.js';
export {
  AuthError,
  AuthUnavailableError,
  CircuitOpenError,
  ClientGoneError,
  ForbiddenError,
  GatepackError,
  InputError,
  KeyError,
  LimitError,
  SchemaError,
  type SchemaFault,
  SetupError,
  StoreError,
  TimeoutError,
} from './core/errors.js';
export type { CircuitState, GatepackEvent, Outcome, StateChange } from './core/events.js';
export { type Problem, toProblem } from './core/problem.js';
export { subscribe } from './core/subscribe.js';
export {
  type Backoff,
  type BackoffOptions,
  constantBackoff,
  exponentialBackoff,
  linearBackoff,
} from './resilience/backoff.js';
export { CircuitBreaker, type ExecuteOptions, type Permit } from './resilience/breaker.js';
export type { BreakerOptions, CallResult } from './resilience/breaker-options.js';
export { ConcurrencyLimiter, type ConcurrencyLimiterOptions } from './resilience/concurrency-limiter.js';
export { markOutcome } from './resilience/outcome.js';
export {
  MemoryRateLimitStore,
  type RateLimitQuota,
  type RateLimitResult,
  type RateLimitStore,
} from './resilience/rate-store.js';
export { BreakerRegistry, type RegistryOptions } from './resilience/registry.js';
export { type RetryOptions, retry } from './resilience/retry.js';
export { RetryBudget, type RetryBudgetOptions } from './resilience/retry-budget.js';
export {
  type Counts,
  consecutiveFailures,
  failureCount,
  failureRate,
  slowCallRate,
  type TripPolicy,
} from './resilience/trip.js';
