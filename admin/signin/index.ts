import { forgetIdempotencyKeys } from '../http/idempotency.js';
import type { Subject } from '../subject.js';
import { login } from './login.js';
import { changePassword, forgetExpired, logout, switchProject, whoami } from './session.js';
import { signup } from './signup.js';

export const signin: Subject = {
  name: 'Accounts',
  routes: [signup, login, logout, whoami, changePassword, switchProject],
  sweeps: [forgetExpired, forgetIdempotencyKeys],
};
