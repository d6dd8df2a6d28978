import t from 'tap';
import { testContract } from '../contract/index.js';
import { postgres } from './driver.js';

await testContract(t, postgres);
