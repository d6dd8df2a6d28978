import { type Config, variableName } from './config/config.js';
import { codeOf, SetupError } from './errors.js';

export type PortSetting = Extract<keyof Config, `${string}Port`>;

/** Why a port could not be opened, as a sentence for the operator. */
export function listenError(error: unknown, config: Config, port: PortSetting): SetupError {
  const code = codeOf(error);
  if (code === 'EADDRINUSE') {
    return new SetupError(`Port ${config[port]} is in use; stop what listens there, or set ${variableName(port)}.`);
  }
  const setting = code === 'EACCES' ? variableName(port) : 'TENANTRY_HOST';
  return new SetupError(`Cannot listen on ${config.host}:${config[port]} (${code}); check ${setting}.`);
}
