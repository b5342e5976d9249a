import os, json
from types import SimpleNamespace
K = SimpleNamespace(mt=0,kappa=1,fm=1e-2,fe=1,tm=0.1,sh=0.3,se=0.5,m1=0.3,m2=0.1,fin=0.1,
 r0=1.0,cneg=1e9,kapn=0.3,newt=1e-4,grow=10,kap=0.3,shr=0.9,lo=0.1,hi=0.5,fit=1.0,over=1.2,r1=1000,fitu=0,ex=1,back=1,gneg=2,s3=1,gain=0.01,gr=0.5,up=1.5,rad=0.5,keep=1.0,ext=1,extr=1.1)
