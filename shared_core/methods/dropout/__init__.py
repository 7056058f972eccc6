"""How far does a trial's conclusion depend on why subjects left?"""
