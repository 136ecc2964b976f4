def train(make_envs, steps, seed):
    return "whittle"
