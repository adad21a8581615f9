import { vi } from 'vitest';

// A file that shares its process still gets its own copy of the source and the helpers, and so of their state.
// Only the libraries in node_modules stay loaded.
vi.resetModules();
vi.useRealTimers();
vi.unstubAllEnvs();
vi.unstubAllGlobals();
