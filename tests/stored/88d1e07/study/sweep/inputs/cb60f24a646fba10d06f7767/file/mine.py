from gains import POWER

import policies


def heaviest(ages, system):
    return (system.weights * ages**POWER).argmax()


def favour_first(system, times=2):
    return policies.CyclicPolicy(system, [0] * times + list(range(1, len(system))))
